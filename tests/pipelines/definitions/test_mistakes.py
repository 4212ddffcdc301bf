"""What `check` says of a definition's mistakes, and why a policy is rejected."""

import pytest

from pipelines.jobs.check import check_run
from pipelines.jobs.job import Job
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.definitions.defined import book_of, paying, run_with, valued
from tests.random_definitions import save
from tests.runs import makeham

TABLES = {"lapse": {"keys": ["channel", "year"], "rows": [{"channel": "bank", "year": 1, "rate": 0.1}]}}


def saved(folder, product):
    return save(folder, run_with(product, tables=TABLES), book_of({"channel": "bank"}))


def refusal(folder, product):
    with pytest.raises(InputError) as raised:
        check_run(saved(folder, product), Job(Workers(1)))
    return str(raised.value)


@pytest.mark.parametrize(
    ("formula", "marked", "says"),
    [
        ("2 * sum_asured", "sum_asured", 'Did you mean "sum_assured"?'),
        ("2 * polcy_year", "polcy_year", 'Did you mean "policy_year"?'),
        ("2 * chanel", "chanel", 'Did you mean "channel"?'),
        ("2 * indx", "indx", 'Did you mean "index"?'),
        ("2 * Annual_Premium", "Annual_Premium", 'Did you mean "annual_premium"?'),
        ("2 * lapes(channel, 1)", "lapes", 'Did you mean "lapse"?'),
        ("2 * lapse.rat(channel, 1)", "lapse", 'Did you mean "rate"?'),
        ("2 * lapse(1)", "lapse", "takes 2 key(s), not 1: channel, year"),
        ("2 * round(age)", "round", "floor"),
        ("2 * MAX(1, age)", "MAX", 'Did you mean "max"?'),
        ("2 * min(age)", "min", "2 or more"),
        ("2 * 'bank'", "'bank'", "is text, and a number is needed"),
        ("2 * sex", "sex", "is text, and a number is needed"),
        ("2 * word", "word", "is text, and a number is needed"),
        ("2 * (word == 1)", "word", "compares text with a number"),
        ("1.03 ^ age", "^", "write **"),
        ("2 * IF(age > 1, 1, 0)", "IF", "a if test else b"),
        ("=age", "=", "does not start with ="),
        ("age = 40", "=", "write =="),
        ("age <> 40", "<>", "write !="),
        ("age * 5%", "5%", "0.05"),
        ("5% * age", "5%", "0.05"),
        ("5% - age", "5%", "0.05"),
        ("5 % - age", "5 %", "0.05"),
        ("5% sum_assured", "5%", "0.05"),
        ("5% (sum_assured + 1)", "5%", "0.05"),
        ("1,000", "1,000", "no commas"),
        ("1 + (age", "(", "cannot be read"),
        ("2 * previous(clock, 0)", "clock", "depends on months_in_state"),
        ("2 * on_entry(age + 1, 0)", "age", "a formula's name first"),
        ("months_between(start, finish)", "months_between", "[policies.derive]"),
        ("__import__('os')", "__import__", "not a function"),
        ("age.__class__", "age", "a dot is only for a table's column"),
        ("lapse.__init__(channel, 1)", "lapse", "which column"),
        ("lapse(channel, 1).real", "lapse", "a dot is only for a table's column"),
        ("(lambda: 1)()", "lambda", "reserved word"),
        ("[1][0]", "[", "formulas have nothing like this"),
        ("f'{age}'", "f", "formulas have nothing like this"),
        ("1 + 1e999", "1e999", "too large"),
    ],
)
def test_a_mistake_is_shown_in_its_place_with_the_remedy(tmp_path, formula, marked, says):
    formulas = {"index": 1, "word": "'bank'", "clock": "months_in_state"}
    message, text, pointer = refusal(tmp_path, paying(formula, formulas=formulas)).splitlines()
    assert "products.P.payments.once.amount: " in message
    assert says in message
    assert text.strip() == formula
    assert pointer.index("^") == text.index(marked)


def test_the_command_prints_the_pointer_and_exits_with_2(tmp_path):
    product = paying(1, moves=[{"name": "death", "yearly": 0.01}, {"name": "lapse", "yearly": "0.9 ^ age"}])
    ended = makeham("check", saved(tmp_path, product))
    assert ended.returncode == 2
    assert "products.P.moves[2].yearly" in ended.stderr
    assert "    0.9 ^ age\n        ^" in ended.stderr


def chain(length, link):
    return {"f0": "age"} | {f"f{n + 1}": link.format(f"f{n}") for n in range(length)}


@pytest.mark.parametrize(
    ("product", "says"),
    [
        (paying("a", formulas={"a": "b + 1", "b": "c", "c": "a"}), "circle: a -> b -> c -> a"),
        (paying(1, formulas={"unused": "unused"}), "circle: unused -> unused"),
        (paying("a", formulas={"a": "previous(a, a)"}), "circle"),
        (paying(1, opening_state="'actve'"), 'Did you mean "active"?'),
        (paying(1, opening_state="active"), "goes in quotes"),
        (paying(1, surrender_value={"activ": 1}), 'surrender_value: "activ" is not a state'),
        (paying(1, surrender_value={}), 'nothing for the state "active". Give its formula, or 0'),
        (paying(1, surrender_value={"active": "2 * polcy_year"}), "surrender_value.active: "),
        (paying(1, moves=[{"name": "a", "to": "activ", "chance": 0}]), 'moves[1].to: "activ" is not a state'),
        (paying(1, moves=[{"name": "a", "chance": 0, "force": 0}]), "exactly one of"),
        (paying(1, moves=[{"name": "a", "chance": 0}, {"name": "b", "force": 0}]), "all must have a force"),
        ({"payments": {"a": {"kind": "expense", "amount": 1, "on": "death"}}}, "is not a move"),
        ({"payments": {"a": {"kind": "expense", "amount": 1, "at": "middle"}}}, "needs `on`"),
        (paying("1 + " * 500 + "1"), "over 2,000 characters"),
        (paying("-(" * 170 + "age" + ")" * 170), "nested over 150 deep"),
        (paying("(" * 900 + "1" + ")" * 900), "cannot be read"),
        (paying("f400", formulas=chain(400, "{}")), "deep"),
        (paying(1, formulas=chain(500, "1")), "may have 500"),
        (paying(1, states=[f"s{n}" for n in range(31)]), "may have 30"),
        (
            paying(1, moves=[{"name": "a", "to": "active", "chance": 0.1, "step": n} for n in range(60)]),
            "Use fewer steps",
        ),
        (paying(1, tables={"wide": {"keys": list("abcdefghi"), "path": "a.csv"}}), "8"),
        (paying("mortality"), "mortality.tables is missing"),
    ],
)
def test_a_faulty_or_vast_definition_is_refused(tmp_path, product, says):
    message = refusal(tmp_path, product)
    assert "products.P" in message
    assert says in message


def test_formulas_that_double_at_each_link_are_worked_out_once(tmp_path):
    product = paying("f60", formulas=chain(60, "{0} + {0}"))
    assert valued(tmp_path, run_with(product)).policies["reserve"].tolist() == [42 * 2.0**60]


def test_what_is_never_used_gets_a_warning(tmp_path):
    product = paying("used", formulas={"used": 1, "idle": 2}, states=["active", "sick", "lost"])
    product["moves"] = [{"name": "disability", "from": "active", "to": "sick", "yearly": 0.1}]
    assert check_run(saved(tmp_path, product), Job(Workers(1)))["warnings"] == [
        "products.P: formulas.idle is never used.",
        'products.P: the state "lost" is never reached.',
        "tables.lapse is never used.",
    ]


@pytest.mark.parametrize(
    ("rate", "says"),
    [
        (
            "lapse(channel, policy_year)",
            ["formulas.rate", "lapse", "channel = 'bank', year = 2", "month 12 (t = 7)"],
        ),
        ("0 * loading", ["formulas.rate", "loading is blank", "month 5 (t = 0)"]),
        ("min(0.1, loading)", ["loading is blank"]),
        ("0.1 * (1 or loading)", ["loading is blank"]),
        ("0.1 if loading > 0 else 0", ["loading is blank"]),
        ("0.1 / abs(month - 9)", ["formulas.rate", "no finite value", "month 9 (t = 4)"]),
        ("min(0.1, 9 ** 9 ** 9)", ["formulas.rate", "no finite value"]),
        ("0.6 * policy_year", ["moves[1].yearly", "from 0 to 1", "1.2", "month 12 (t = 7)"]),
        ("-0.1", ["moves[1].yearly", "from 0 to 1"]),
    ],
)
def test_a_rejection_names_the_formula_the_month_and_the_keys(tmp_path, rate, says):
    product = paying(1, formulas={"rate": rate}, moves=[{"name": "lapse", "yearly": "rate"}])
    row = {"channel": "bank", "loading": None}
    found = valued(
        tmp_path,
        run_with(product, tables=TABLES),
        row | {"duration_months": 5},
        row | {"duration_months": 24},
    )
    assert found.policies["policy_id"].tolist() == ["B"]
    (rejected,) = found.rejected.itertuples()
    assert [
        part for part in ["products.P.", *says] if part not in f"{rejected.reason} {rejected.value}"
    ] == []


@pytest.mark.parametrize("fractional_ages", ["udd", "constant_force"])
def test_a_rate_of_1_leaves_nobody_to_need_the_next_row(tmp_path, fractional_ages):
    tables = {"dies": {"keys": ["age"], "rows": [{"age": 40, "q": 0.3}, {"age": 41, "q": 1}]}}
    product = {
        "moves": [{"name": "death", "yearly": "dies(age)"}],
        "payments": {"claims": {"kind": "death_benefit", "on": "death", "amount": "sum_assured"}},
    }
    sections = {"mortality": {"fractional_ages": fractional_ages}, "stresses": {"light": {"mortality": 0.5}}}
    rows = [{"term": 5, "duration_months": months} for months in (0, 7, 12, 23)]
    found = valued(tmp_path, run_with(product, tables=tables, **sections), *rows)
    assert found.policies["reserve"].tolist() == pytest.approx([1000] * 4)
    assert found.summary["stresses"]["light"]["reserve"] == pytest.approx(4000)


def test_a_life_status_is_compared_only_with_what_it_can_be(tmp_path):
    message, text, pointer = refusal(
        tmp_path, paying("1 if life_status_2 in ('dead', 'D') else 2")
    ).splitlines()
    assert "life_status_2 is 'alive' or 'dead'" in message
    assert pointer.index("^") == text.index("'D'")


def test_a_claim_paid_monthly_and_a_yearly_rate_as_a_chance_get_warnings(tmp_path):
    claim = {"kind": "death_benefit", "amount": 1}
    product = {
        "moves": [{"name": "death", "chance": "mortality"}],
        "payments": {"wrong": claim, "right": claim | {"on": "death"}, "meant": claim | {"while": "active"}},
    }
    mortality = {"tables": [{"table": {"law": "exponential", "mu": 0.02}}]}
    warnings = valued(tmp_path, run_with(product, mortality=mortality)).summary["warnings"]
    assert [each.split()[1] for each in warnings] == ["payments.wrong", "moves[1].chance"]


def test_a_chance_that_is_missing_in_a_clocked_state_spoils_no_other_policy(tmp_path):
    product = {
        "states": ["well", "sick"],
        "moves": [
            {"name": "disability", "from": "well", "to": "sick", "yearly": 0.1},
            {"name": "death", "from": "sick", "yearly": "rate if months_in_state > 2 else 0.5"},
        ],
        "payments": {"income": {"kind": "other_benefit", "while": "sick", "amount": 1}},
    }
    found = valued(tmp_path, run_with(product), {"rate": None}, {"rate": 0.1, "duration_months": 1})
    assert (found.policies["policy_id"].tolist(), found.rejected["policy_id"].tolist()) == (["B"], ["A"])
