"""`makeham products`: whatever it prints, pasted in place of the product, gives the same figures."""

import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.command.starting.example import example_folder
from pipelines.command.starting.toml_text import toml_key, toml_section, toml_value
from pipelines.inputs.run import load_run
from pipelines.inputs.run_file import parse_toml
from pipelines.jobs.job import Job
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from schemas import InputError
from tests.pipelines.movement.year_ends import analyse
from tests.random_policies import DEATH_RATES, FIRST_AGE, KINDS, pick, random_product, random_rows
from tests.runs import frame, makeham, printed, write_run
from tests.seeds import seeds

CODES = ("T 20", 'a."b"', "Prévoyance", "x\\y", "1.5", "[v] # w", "$premium")
BASIS = """
[pricing]
model = "flat"
rate = 0.03
[distribution]
methods = ["normal_approximation"]
[reserve]
floor = "surrender_value"
[stresses]
up = { mortality = 1.3, decrements = 2, lapse = 6, expenses = 1.1, expense_inflation = 0.01, mortality_addition = 0.01 }
down = { mortality = 0.5, decrements = 0.4, lapse = 0.5 }
mass = { mass_lapse = 0.4, only_increases = true }
[profit]
start = "issue"
risk_discount_rate = 0.08
experience = { mortality = 0.8, lapse = 1.2, decrements = 0.9 }
"""
RANDOM_INTEREST = 'model = "normal"\nmu = 0.04\nsigma = 0.02'
# The multiplier takes the last two rates past 1, where a stress must still act before the cap.
DECREMENT = {
    "tables": [
        {"where": {"sex": "F"}, "table": {"law": "exponential", "mu": 0.05}, "age_shift": -2},
        {"table": {"law": "gompertz", "b": 1e-9, "c": 1.35}, "multiplier": 4.0},
    ],
    "until_age": 65,
}


def as_settings(product, rng):
    keys = asdict(product)
    bonuses, fund = keys.pop("bonuses"), keys.pop("fund")
    can_die = product.type not in ("annuity", "pure_endowment")
    keys["decrements"] = {
        each["name"]: DECREMENT
        | {"benefit": each["benefit"], "pays": pick(rng, "cover", *["death_benefit"] * can_die)}
        for each in keys["decrements"]
    }
    if bonuses:
        is_super = bonuses["method"] == "super_compound"
        keys["with_profits"] = {
            key: value for key, value in bonuses.items() if key != "bonus_on_bonus" or is_super
        }
    if fund:
        common = ("allocation", "management_charge", "policy_fee", "charge_frequency", "surrender_penalty")
        account = {key: fund[key] for key in (*common, "minimum_maturity_benefit")}
        keys |= pick(
            rng,
            {
                "unit_linked": account
                | {"fund_growth": fund["growth"], "bid_offer_spread": 0.05, "death_benefit": 1.01}
            },
            {"unit_linked": {"fund_growth": 0.05, "minimum_death_benefit": 0}},
            {"accumulating": account | {"guaranteed_rate": 0.01, "bonus_rate": 0.02, "terminal_bonus": 0.1}},
        )
    keys["lapse_rates"], keys["surrender_values"] = list(product.lapse_rates), list(product.surrender_values)
    return keys | {"premium_frequency": pick(rng, 1, 4), "profit_loading": pick(rng, 0.0, 0.05)}


def random_book(seed):
    """A product of each kind, under an odd code."""
    rng, sections, rows = np.random.default_rng(seed), "", []
    for kind, code in zip(KINDS, CODES, strict=True):
        product = random_product(rng, kind)
        sections += toml_section(["products", code], as_settings(product, rng))
        rows += [row | {"product": code} for _ in range(3) for row in random_rows(rng, product, 2)]
    book = pd.DataFrame(rows).assign(policy_id=range(len(rows)), sex=rng.choice(["M", "F"], len(rows)))
    alive = book.pop("alive")
    return sections, book.assign(
        life_status=np.where(alive & 1, "alive", "dead"),
        life_status_2=np.where(alive & 2, "alive", "dead"),
        premium_term=book["premium_term"].where(book["premium_term"] >= 0),
        premium_frequency=book["premium_frequency"].where(rng.random(len(rows)) < 0.7),
    )


def both_runs(folder, book, sections, rest="", **options):
    """A run file with the built-in products, and one with what `show` prints of each."""
    rates = "".join(f"{FIRST_AGE + year},{rate}\n" for year, rate in enumerate(DEATH_RATES[1]))
    (folder / "rates.csv").write_text(f"age,qx\n{rates}")
    options = {"table": f"'{folder / 'rates.csv'}'"} | options
    built_in = write_run(folder / "built-in", book, sections + rest, **options)
    shown = [printed("products", "show", built_in, code) for code in tomllib.loads(sections)["products"]]
    return built_in, write_run(folder / "pasted", book, "".join(shown) + rest, **options)


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-7)
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key, value in expected.items():
            assert_same(found[key], value)
    else:
        assert found == (
            pytest.approx(expected, rel=1e-9, abs=1e-7) if isinstance(expected, float) else expected
        )


def assert_same_valuation(book, built_in, pasted):
    expected, found = value_frame(book, built_in), value_frame(book, pasted)
    assert expected.summary["rows"]["valued"] == len(book)
    for name in ("policies", "cashflows", "groups", "tables"):
        assert_same(getattr(found, name), getattr(expected, name))
    for name in ("rows", "totals", "stresses", "distribution"):
        assert_same(found.summary[name], expected.summary[name])
    run = load_run(pasted)
    assert not any(run.built_in[: len(run.settings.products)])
    assert set(run.warnings) <= set(load_run(built_in).warnings)


@pytest.mark.parametrize("seed", seeds(6, quick=2))
def test_random_products_pasted_back_give_the_same_valuation(tmp_path, seed):
    sections, book = random_book(seed)
    assert_same_valuation(book, *both_runs(tmp_path, book, sections, BASIS, interest=RANDOM_INTEREST))


@pytest.mark.parametrize("seed", [10, pytest.param(11, marks=pytest.mark.slow)])
def test_random_products_pasted_back_give_the_same_profits_and_movement(tmp_path, seed):
    sections, book = random_book(seed)
    book, results = book.assign(count=1), []
    exits = [
        (row, "2026-05-10", ("death", "lapse")[row % 2])
        for row in book.index[book["duration_months"] < 12][::3]
    ]
    closing = book.drop([row for row, _, _ in exits]).eval("duration_months = duration_months + 12")
    for run_file in both_runs(tmp_path, book, sections, BASIS):
        folder, text = run_file.parent, run_file.read_text(encoding="utf-8")
        run_profit(run_file, Job(Workers(1)), out=folder / "profit")
        options = {"table": f"'{tmp_path / 'rates.csv'}'"}
        later = options | {"interest": 'model = "flat"\nrate = 0.03'}
        moved = analyse(
            folder, book, closing, exits, text.partition("rate = 0.05\n")[2], was=options, now=later
        )
        results.append(
            {name: moved[name] for name in ("steps", "reconciliation")}
            | {
                name: pd.read_csv(folder / name)
                for name in ("profit/profit_by_product.csv", "out/experience.csv")
            }
        )
    assert results[0]["steps"]["mortality_experience"] != 0
    assert_same(*reversed(results))


SHARED_TABLES = """
[tables]
lapse_rates = { keys = ["channel"], rows = [{ channel = "bank", rate = 0.2 }, { channel = "web", rate = 0.05 }] }
"""
WITH_FORMULAS = '''
[products.F]
type = "endowment"
benefit = "compound"
benefit_growth = "0.01 * premium"
sum_assured_at = "valuation"
lapse_rates = [0.1, 0.05]
surrender_values = """lapse_rates(channel)
    * (channel == "bank")"""
expenses = { maintenance = "12 * premium", inflation = "0.01 * premium", claim = 20 }
decrements.last = { table = { law = "exponential", mu = 0.1 }, benefit = "0.1 * premium" }
decrements."lapse" = { table = { law = "exponential", mu = 0.02 }, benefit = 0 }
decrements."ill, or so" = { table = { law = "exponential", mu = 0.03 }, benefit = 1 }
[products.J]
type = "annuity"
survivor_share = "0.5 if channel == 'bank' else 1"
'''
OWN_COLUMNS = """\
policy_id,product,issue_age,issue_age_2,duration_months,term,guarantee,sum_assured,annual_premium,channel,premium
1,F,60,,14,4,,1000,200,bank,2
2,F,61,,0,3,,1000,200,web,3
3,J,61,60,5,,2,100,,bank,
4,J,61,60,5,,2,100,,web,
"""


def test_formulas_keep_their_meaning_and_the_runs_tables_stay_where_they_are(tmp_path):
    book = frame(OWN_COLUMNS)
    built_in, pasted = both_runs(tmp_path, book, WITH_FORMULAS, SHARED_TABLES + BASIS)
    assert_same_valuation(book, built_in, pasted)
    assert "# It calls the run file's [tables.lapse_rates]." in pasted.read_text(encoding="utf-8")


def test_a_decrements_name_does_not_change_what_it_pays(tmp_path):
    product = """[products.F]\ntype = "endowment"\nbenefit = "increasing"
    decrements.NAME = { table = { law = "exponential", mu = 0.1 }, benefit = "0.1 * premium" }"""
    book = frame(OWN_COLUMNS)[:2]
    reserves = [
        value_frame(book, write_run(tmp_path, more=product.replace("NAME", name))).summary["totals"][
            "reserve"
        ]
        for name in ("illness", "last")
    ]
    assert reserves[1] == pytest.approx(reserves[0])


@pytest.mark.slow
def test_the_examples_products_pasted_back_read_well_and_are_printed_again_as_they_are(tmp_path):
    text = (example_folder() / "valuation.toml").read_text(encoding="utf-8")
    text = re.sub(r"\[distribution.*?\n\n", "", text[: text.index("[reinsurance.")], flags=re.DOTALL)
    shutil.copy(example_folder() / "swaps.csv", tmp_path)
    (tmp_path / "built-in.toml").write_text(text, encoding="utf-8")
    codes = list(tomllib.loads(text)["products"])
    assert re.findall(r"^(\w+) ", printed("products", "list", example_folder()), re.MULTILINE) == [
        "Code",
        *codes,
    ]
    shown = "".join(printed("products", "show", example_folder(), code.lower()) for code in codes)
    assert not re.search(r'[*/] 1[ ")]|[-+] 0[,)]', shown)
    opening = text[: text.index("[products.")]
    (tmp_path / "valuation.toml").write_text(opening + shown, encoding="utf-8")
    book = pd.read_csv(example_folder() / "policies.csv")[:300]
    assert_same(*(value_frame(book, run).policies for run in (tmp_path, tmp_path / "built-in.toml")))
    again = "".join(printed("products", "show", tmp_path, code) for code in codes)
    once = load_run(tmp_path).settings
    (tmp_path / "valuation.toml").write_text(opening + again, encoding="utf-8")
    assert load_run(tmp_path).settings == once


def test_a_type_needs_no_section_and_only_toml_is_printed(tmp_path):
    run_file = write_run(
        tmp_path, more='[products."é"]\ntype = "term"\nbenefit = "increasing"'
    )  # which warns
    shown = makeham("products", "show", run_file, "É", PYTHONIOENCODING="ascii")
    assert tomllib.loads(shown.stdout)["products"]["é"]["type"] == "custom"
    assert "[products.annuity]" in printed("products", "show", run_file, "annuity")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((example_folder(), "TREM"), 'Did you mean "TERM"'),
        (("universal",), 'Did you mean "universal_life"'),
        (("../example/valuation",), "makeham products show RUN CODE"),
    ],
)
def test_what_cannot_be_shown(arguments, message):
    with pytest.raises(InputError, match=message):
        printed("products", "show", *arguments)


@pytest.mark.parametrize("text", ['a"b"', "C:\\new", "\x1b[2J\n\t", "é\u202e\U000e0001", "'''", '"""', ""])
def test_any_text_is_read_back_as_it_was(text):
    written = f"path = {toml_value(text)}\n{toml_key('t', text)} = 1"
    assert written.replace("\n", "").isprintable()
    assert parse_toml(written.encode(), "run") == {"path": text, "t": {text: 1}}


def test_help_and_the_library_load_no_engine():
    script = (
        "import sys, contextlib; from pipelines.command.app import app\n"
        "for words in (['products', '--help'], ['products', 'list']):\n"
        "    with contextlib.suppress(SystemExit): app(words)\n"
        "assert not {'numba', 'pandas'} & set(sys.modules)"
    )
    assert "universal_life" in subprocess.check_output([sys.executable, "-c", script], encoding="utf-8")
