"""A synthetic book for the example's run file. Its premiums are near that file's office premiums."""

from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from schemas.errors import InputError
from valuation.arrays import Floats

_CHUNK_ROWS = 250_000


class _Line(NamedTuple):
    code: str
    share: float
    youngest: int
    oldest: int
    shortest: int
    longest: int
    """Terms in years; 0 for life."""
    median_benefit: float
    fee: float = 0.0
    risk: float = 0.0
    """The premium's part for claims, for each 1,000 of benefit on a man of 40 with 20 years of cover."""
    by_age: float = 1.0
    by_year: float = 1.0
    for_women: float = 1.0
    """Factors on that part: for each year of age, for each year of cover, and once."""
    saves_at: float = 0.0
    """The rate at which the rest of the premium grows to the benefit; 0 if there is no such part."""


_LINES = (
    _Line("TERM", 0.32, 22, 60, 10, 30, 180_000, 118, 1.88, 1.095, 1.047, 0.7),
    _Line("MORTGAGE", 0.18, 24, 50, 15, 35, 220_000, 105, 1.07, 1.086, 1.04, 0.73),
    _Line("LIFE", 0.10, 30, 70, 0, 0, 40_000, 105, 4.8, 1.056, 1.0, 0.79, 0.034),
    _Line("SAVER", 0.12, 25, 55, 10, 25, 45_000, 97, 0.64, 1.12, 1.0, 0.65, 0.04),
    _Line("PENSION", 0.08, 60, 75, 0, 0, 7_000),
    _Line("JOINT_TERM", 0.03, 25, 50, 10, 30, 200_000, 122, 3.15, 1.085, 1.045, 1.0),
    _Line("JOINT_PENSION", 0.02, 60, 72, 0, 0, 9_000),
    _Line("ILLNESS", 0.03, 25, 50, 10, 25, 90_000, 142, 6.15, 1.085, 1.023, 0.93),
    _Line("WITH_PROFITS", 0.03, 25, 55, 15, 25, 30_000, 90, 3.1, 1.034, 0.93, 0.86, 0.013),
    _Line("ACCUMULATING", 0.01, 25, 55, 10, 25, 30_000, saves_at=0.025),
    _Line("UNIT_LINKED", 0.02, 25, 55, 10, 25, 40_000, saves_at=0.02),
    _Line("INCOME", 0.06, 25, 45, 10, 20, 20_000, 180, 39, 1.047, 1.04, 1.26),
)


def sample_policies(
    size: int, rng: np.random.Generator, first_number: int = 1, *, with_income: bool = True
) -> pa.Table:
    """`size` policies, each drawn independently."""
    shares = np.array([each.share * (with_income or each.code != "INCOME") for each in _LINES])
    line = rng.choice(len(_LINES), size, p=shares / shares.sum())

    def of_line(field: str) -> np.ndarray:
        return np.array([getattr(each, field) for each in _LINES])[line]

    def is_one_of(*codes: str) -> np.ndarray:
        return np.array([each.code in codes for each in _LINES])[line]

    def only(where: np.ndarray, values: np.ndarray) -> pa.Array:
        return pa.array(values, mask=~where)

    def coded(codes: list[str], index: np.ndarray, where: np.ndarray | None = None) -> pa.Array:
        return pa.array(codes).take(pa.array(index) if where is None else only(where, index))

    age = rng.integers(of_line("youngest"), of_line("oldest") + 1)
    term = rng.integers(of_line("shortest"), of_line("longest") + 1)
    duration = rng.integers(1, 12 * np.where(term > 0, term, 22) + 1)
    is_female, pension, two_lives = (
        rng.integers(0, 2, size),
        is_one_of("PENSION", "JOINT_PENSION"),
        is_one_of("JOINT_TERM", "JOINT_PENSION"),
    )
    benefit = np.maximum(np.round(of_line("median_benefit") * rng.lognormal(0, 0.6, size), -2), 500)
    factor = np.where(pension, 1.0, rng.choice([1.0, 1.5, 2.0], size, p=[0.93, 0.05, 0.02]))
    years, saves_at = np.where(term > 0, term, 100 - age), of_line("saves_at")
    risk = of_line("risk") / 1000 * of_line("by_age") ** (age - 40) * of_line("by_year") ** (term - 20)
    risk *= of_line("for_women") ** is_female * np.where(is_one_of("INCOME"), 1, factor**0.7)
    saved = (saves_at > 0) / _accumulated(years, np.where(saves_at > 0, saves_at, 1))
    premium = np.round(benefit * (risk + saved) + of_line("fee"), 2)
    claim_months = rng.exponential(30, size).astype(np.int64)
    is_sick = is_one_of("INCOME") & (rng.random(size) < 0.06) & (claim_months < duration)
    numbers = pc.utf8_lpad(pa.array(np.arange(first_number, first_number + size)).cast(pa.string()), 9, "0")
    return pa.table(
        {
            "policy_id": pc.binary_join_element_wise("S", numbers, ""),
            "product": coded([each.code for each in _LINES], line),
            "sex": coded(["M", "F"], is_female),
            "issue_age": age,
            "duration_months": duration,
            "term": only(term > 0, term),
            "sum_assured": benefit,
            "annual_premium": only(~pension, premium),
            "guarantee": only(pension, 5 * rng.integers(0, 3, size)),
            "mortality_factor": factor,
            "sex_2": coded(["F", "M"], is_female, two_lives),
            "issue_age_2": only(two_lives, age + rng.integers(-4, 5, size)),
            "declared_bonus": only(
                is_one_of("WITH_PROFITS"), np.round(benefit * (1.015 ** (duration // 12) - 1), 2)
            ),
            "fund_value": only(
                is_one_of("ACCUMULATING", "UNIT_LINKED"),
                np.round(0.95 * premium * _accumulated(duration / 12, 0.035), 2),
            ),
            "channel": coded(["Adviser", "Bank", "Direct"], rng.choice(3, size, p=[0.5, 0.3, 0.2])),
            "claim_months": only(is_sick, claim_months),
        }
    )


def _accumulated(years: np.ndarray, rate: float | Floats) -> Floats:
    return ((1 + rate) ** years - 1) / np.log1p(rate)


def _is_a_sample(path: Path, schema: pa.Schema) -> bool:
    try:
        is_csv = path.suffix.lower() == ".csv"
        with pyarrow.csv.open_csv(path) if is_csv else pq.ParquetFile(path) as file:
            first = next(iter(file) if is_csv else file.iter_batches(1))
    except (pa.ArrowException, OSError, StopIteration):
        return path.is_file() and path.stat().st_size == 0
    # Earlier releases wrote one column fewer.
    return (
        first.schema.names in (schema.names, schema.names[:-1])
        and first["policy_id"][0].as_py() == "S000000001"
    )


def write_sample(
    path: Path, size: int, seed: int, *, overwrite: bool = False, with_income: bool = False
) -> None:
    """Write the book a part at a time, so that its size is no matter for memory."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path.name}: a sample is written as .csv or .parquet. Give one of those endings.")
    schema = sample_policies(1, np.random.default_rng(0)).schema
    if path.exists() and not (overwrite or _is_a_sample(path, schema)):
        raise InputError(f"{path} exists, and is not a sample. Choose another --out, or add --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    with path.open("wb") as file, _writer(file, schema, path.suffix.lower()) as writer:
        for first in range(0, size, _CHUNK_ROWS):
            rows = min(_CHUNK_ROWS, size - first)
            writer.write_table(sample_policies(rows, rng, first + 1, with_income=with_income))


def _writer(file: BinaryIO, schema: pa.Schema, ending: str) -> pq.ParquetWriter | pyarrow.csv.CSVWriter:
    if ending == ".parquet":
        return pq.ParquetWriter(file, schema)
    # Earlier versions of pyarrow always quote the headings.
    file.write(f"{','.join(schema.names)}\n".encode())
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    return pyarrow.csv.CSVWriter(file, schema, write_options=plain)
