"""A wide book: term, mortgage, endowment and whole life; ages 20 to 65; terms 5 to 35; any duration."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

_CHUNK_ROWS = 1_000_000
_COSTS = "initial = 300, initial_commission = 0.4, renewal_commission = 0.02, maintenance = 60, claim = 150"
_COMMON = "premium_frequency = 12\nlapse_rates = [0.1, 0.07, 0.05, 0.03]"
_PRODUCTS = {
    "TERM": 'type = "term"',
    "MORTGAGE": 'type = "term"\nbenefit = "mortgage"\nmortgage_rate = 0.05\nsum_assured_at = "issue"',
    "ENDOWMENT": 'type = "endowment"\nsurrender_values = [0, 0.02, 0.05, 0.1, 0.2]',
    "LIFE": 'type = "whole_life"\nsurrender_values = [0, 0.01, 0.02, 0.05]',
}
FLAT = '[interest]\nmodel = "flat"\nrate = 0.04\n'
DISTRIBUTION = """[interest]
model = "ornstein_uhlenbeck"
mean = 0.04
initial = 0.035
mean_reversion = 0.1
sigma = 0.008
[distribution]
simulations = 100000
"""


def stresses(*changes: str) -> str:
    return FLAT + "".join(f"[stresses.stress_{number}]\n{change}\n" for number, change in enumerate(changes))


def write_run(path: Path, policies: str, rest: str) -> Path:
    tables = '[{ where = { sex = "M" }, table = "soa:3287" }, { where = { sex = "F" }, table = "soa:3288" }]'
    common = f"{_COMMON}\nexpenses = {{ {_COSTS}, inflation = 0.02 }}"
    products = "".join(f"[products.{code}]\n{own}\n{common}\n" for code, own in _PRODUCTS.items())
    head = f'valuation_date = 2026-12-31\n[policies]\npath = "{policies}"\n[mortality]\ntables = {tables}\n'
    path.write_text(head + products + rest)
    return path


def policy_ids(first: int, size: int) -> pa.Array:
    numbers = pc.utf8_lpad(pa.array(np.arange(first, first + size)).cast(pa.string()), 9, "0")
    return pc.binary_join_element_wise("P", numbers, "")


def draw(first: int, size: int, rng: np.random.Generator, products: int = 4) -> pa.Table:
    product, term = rng.integers(0, products, size), rng.integers(5, 36, size)
    benefit = np.round(100_000 * rng.lognormal(0, 0.8, size), -2) + 1000
    return pa.table(
        {
            "policy_id": policy_ids(first, size),
            "product": pa.array(list(_PRODUCTS)).take(product),
            "sex": pa.array(["M", "F"]).take(rng.integers(0, 2, size)),
            "issue_age": rng.integers(20, 66, size),
            "duration_months": rng.integers(0, 12 * term),
            "term": pa.array(term, mask=product == 3),
            "sum_assured": benefit,
            "annual_premium": np.round(
                benefit * np.where(product == 2, 0.8 / term, rng.uniform(0.002, 0.02, size)), 2
            ),
        }
    )


def write_book(path: Path, size: int) -> None:
    """Each policy is drawn independently. The same size gives the same book in either format."""
    rng, schema = np.random.default_rng(1), draw(0, 1, np.random.default_rng(0)).schema
    plain = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
    is_csv = path.suffix == ".csv"
    with (
        pyarrow.csv.CSVWriter(path, schema, write_options=plain)
        if is_csv
        else pq.ParquetWriter(path, schema) as writer
    ):
        for first in range(0, size, _CHUNK_ROWS):
            writer.write_table(draw(first, min(_CHUNK_ROWS, size - first), rng))
