"""The manual's pages on products: their examples run, and what they state of them holds."""

import re
from pathlib import Path

import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.inputs.run import load_run
from pipelines.jobs.job import Job
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from schemas.settings.definitions import DefinitionSettings, MoveSettings, PaymentSettings
from schemas.settings.tables import KeyedTableSettings, LifeTableSettings
from tests.runs import printed, write_run
from valuation.formulas import syntax, tables
from valuation.products import definition
from valuation.products.scope import FUNCTIONS, NAMES

DOCS = Path(__file__).parents[1] / "docs"
LESSON, REFERENCE, BUILT_IN = (
    (DOCS / f"{name}.md").read_text(encoding="utf-8")
    for name in ("writing-a-product", "definitions", "products")
)
POLICY = {
    **{"issue_age": 40, "duration_months": 30, "term": 10, "sum_assured": 10_000, "annual_premium": 1200},
    **{"sex": "M", "channel": "bank"},
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def book_of(**products):
    return pd.DataFrame(
        [POLICY | {"policy_id": code, "product": code} | own for code, own in products.items()]
    )


def reference_run(folder, book, more=""):
    (folder / "recovery.csv").write_text(*blocks(REFERENCE, "csv"))
    return write_run(folder, book, "\n".join([*blocks(REFERENCE, "toml"), more]))


def test_the_lesson_gives_the_reserves_that_it_shows(tmp_path):
    (tmp_path / "valuation.toml").write_text("\n".join(blocks(LESSON, "toml")))
    (tmp_path / "policies.csv").write_text(*blocks(LESSON, "csv"))
    assert "Warning" not in printed("check", tmp_path)
    book = pd.read_csv(tmp_path / "policies.csv")
    shown = re.findall(r"^\| \d \| (.*) \|$", LESSON.replace("−", "-"), re.MULTILINE)
    assert [f"{reserve:,.2f}" for reserve in value_frame(book, tmp_path).policies["reserve"]] == shown
    (reason,) = value_frame(book.replace("bank", "web"), tmp_path).rejected["reason"]
    assert all(part in reason for part in ("products.RISING.moves[2].yearly", "'web'", "month 30"))


def test_the_references_products_are_valued_and_tested(tmp_path):
    account = {"fund_value": 3000}
    book = book_of(
        DISABILITY={}, SECOND_DEATH={"issue_age_2": 45}, HOSPITAL={}, BOND=account, SAVINGS=account
    )
    run_file = reference_run(tmp_path, book)
    assert (load_run(run_file).warnings, list(load_run(run_file).settings.products)) == (
        [],
        list(book["product"]),
    )
    assert run_profit(run_file, Job(Workers(1)), out=tmp_path / "out").summary["rows"]["valued"] == len(book)

    # The way round an account that depends on the path: each premium grows to maturity, if it is paid.
    stays, v = 0.9 ** (1 / 12), 1.05 ** (-1 / 12)
    reserve = 3000 * (1.0025 * v) ** 90 + sum(
        100 * stays**t * (1.0025 ** (90 - t) * v**90 - v**t) for t in range(90)
    )
    assert value_frame(book, run_file).policies["reserve"].iloc[-1] == pytest.approx(reserve)


def test_the_references_formulas_have_the_values_that_it_shows(tmp_path):
    stated = dict(re.findall(r"^\| `([^`]*[ (][^`]*)` \| (-?[\d.]+) \|", REFERENCE, re.MULTILINE))
    patterns = re.findall(r'^\| [A-Z][^|]* \| `(?:chance = )?"(.*)"` \|$', REFERENCE, re.MULTILINE)
    assert (len(stated), len(patterns)) == (17, 6)
    payments = "".join(
        f'payments.{number} = {{ kind = "expense", amount = "{formula}" }}\n'
        for number, formula in enumerate([*stated, *patterns])
    )
    book = book_of(X={"duration_months": 0})
    paid = value_frame(
        book, reference_run(tmp_path, book, f'[products.X]\ntype = "custom"\n{payments}')
    ).tables
    first = paid["payments.csv"].groupby("payment", sort=False)["amount"].first().tolist()
    assert first == pytest.approx(
        [*map(float, stated.values()), 1200, 1200, 0.05, 10_000, 10_000 / 12, 10_000]
    )


def test_the_reference_has_every_key_name_and_limit():
    sections = (DefinitionSettings, MoveSettings, PaymentSettings, KeyedTableSettings, LifeTableSettings)
    keys = [field.alias or name for section in sections for name, field in section.model_fields.items()]
    assert [
        word for word in (*keys, *NAMES, *FUNCTIONS) if not re.search(rf"[` ]{word}[`( ]", REFERENCE)
    ] == []
    for limit in (
        f"{syntax.LONGEST_FORMULA:,} characters, nested {syntax.DEEPEST_NESTING} deep",
        f"{definition.MOST_STATES} states, {definition.MOST_MOVES} moves, {definition.MOST_PAYMENTS} payments",
        f"{definition.MOST_FORMULAS} formulas",
        f"{tables.MOST_KEYS} keys and {tables.MOST_ROWS:,} rows",
    ):
        assert limit in REFERENCE


def test_a_built_in_products_formulas_are_its_rates(tmp_path):
    plain = f"""[products.PLAIN]\ntype = "endowment"\nlapse_rates = 0.12\nexpenses.maintenance = 55
    surrender_values = {[0.09 * year for year in range(10)]}"""
    book = book_of(BY_CHANNEL={}, PLAIN={})
    found = value_frame(book, write_run(tmp_path, book, blocks(BUILT_IN, "toml")[0] + plain)).policies
    assert found["reserve"][0] == pytest.approx(found["reserve"][1])
