"""A million BasicTerm-like policies on one core: the kernel and `value_frame` against the peers."""

import os
import sys
from functools import partial
from pathlib import Path

# Before the libraries load, which is when they count the cores.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ[_name] = "1"
os.environ["LOGURU_LEVEL"] = "WARNING"  # gaspatchio reports every step

import numpy as np
import pandas as pd

from benchmarks import peer_models as peers
from benchmarks.measure import print_table, timed
from pipelines import value_frame
from pipelines.inputs.run import load_run
from valuation.engine import Book, value_book
from valuation.engine.streams import OUTGO_SIGNS

POLICIES = 1_000_000
LIFELIB_POLICIES = 100_000
BATCH_SIZES = (250, 1_000, 4_000, 16_000, 64_000)
RUN_FILE = f"""
valuation_date = 2026-12-31
[mortality]
fractional_ages = "constant_force"
tables = [{{ table = "mortality.csv", select_by = "issue_age" }}]
[interest]
model = "curve"
path = "curve.csv"
[products.BASIC]
type = "term"
death_timing = "start_of_month"
premium_frequency = 12
lapse_rates = {peers.LAPSES.tolist()}
[products.BASIC.expenses]
initial = {peers.ACQUISITION}
initial_commission = 1.0
maintenance = {peers.MAINTENANCE}
inflation = {peers.INFLATION}
"""


def draw_policies(size: int, rng: np.random.Generator) -> pd.DataFrame:
    age, term, benefit = (
        rng.integers(20, 60, size),
        rng.choice([10, 15, 20], size),
        1000 * rng.integers(10, 1001, size),
    )
    rates = peers.PREMIUM_RATES.reindex(pd.MultiIndex.from_arrays([age, term])).to_numpy()
    return pd.DataFrame(
        {
            "policy_id": pd.array(np.arange(size), dtype="str"),
            "product": "BASIC",
            "issue_age": age,
            "duration_months": rng.integers(0, 12 * term),
            "term": term,
            "sum_assured": benefit,
            "annual_premium": 12 * np.around(benefit * rates, 2),
            "count": rng.integers(1, 101, size),
        }
    )


def write_run(folder: Path) -> Path:
    table = pd.DataFrame(peers.RATES[20:, :5], range(20, 60), [f"select_{year}" for year in range(1, 6)])
    table.join(peers.ULTIMATE.rename("qx"), how="outer").to_csv(folder / "mortality.csv", index_label="age")
    curve = pd.DataFrame({"term": np.arange(1, peers.MONTHS) / 12, "rate": peers.SPOT_BY_MONTH[1:]})
    curve.to_csv(folder / "curve.csv", index=False)
    (folder / "basicterm.toml").write_text(RUN_FILE)
    return folder / "basicterm.toml"


def in_batches(model, policies: pd.DataFrame, size: int):
    reserves, outgo = [], np.zeros(peers.MONTHS)
    for first in range(0, len(policies), size):
        values, flows = model(policies.iloc[first : first + size])
        reserves.append(values)
        outgo[: len(flows)] += flows
    return np.concatenate(reserves), outgo


def best_batches(model, policies: pd.DataFrame):
    """The model, in the size of batch that suits it best."""
    trial = policies.iloc[: max(BATCH_SIZES)]
    size = min(BATCH_SIZES, key=lambda size: timed(partial(in_batches, model, trial, size))[0])
    return partial(in_batches, model, size=size)


def main(folder: Path) -> None:
    rng, run_file = np.random.default_rng(1), write_run(folder)
    policies, run = draw_policies(POLICIES, rng), load_run(run_file)

    def kernel(frame: pd.DataFrame):
        columns = {name: frame[name].to_numpy() for name in frame.columns.drop(["policy_id", "product"])}
        result = value_book(Book(**columns, premium_frequency=12), run.basis, run.discount)
        return result.reserve, OUTGO_SIGNS @ result.flows

    def whole(frame: pd.DataFrame):
        result = value_frame(frame, run_file)
        return result.policies["reserve"].to_numpy(), result.cashflows["net_outgo"].to_numpy()

    def speed(model, frame: pd.DataFrame, repeats: int) -> float:
        """Policies a second, once the answers are seen to agree with the kernel's."""
        model(frame.iloc[:100])
        seconds, (reserves, outgo) = timed(partial(model, frame), repeats)
        expected_reserves, expected_outgo = kernel(frame)
        np.testing.assert_allclose(reserves, expected_reserves, rtol=1e-9, atol=1e-5)
        np.testing.assert_allclose(
            outgo, expected_outgo[: len(outgo)], atol=1e-9 * np.abs(expected_outgo).max()
        )
        return len(frame) / seconds

    speeds = {
        "lifelib": speed(peers.Lifelib(), policies.iloc[:LIFELIB_POLICIES], 1),
        "heavylight": speed(best_batches(peers.with_heavylight, policies), policies, 3),
        "lifeflow": speed(best_batches(peers.with_lifeflow, policies), policies, 3),
        "gaspatchio": speed(best_batches(peers.with_gaspatchio, policies), policies, 1),
    }
    fastest = max(speeds.values())
    speeds |= {"Makeham's kernel": speed(kernel, policies, 15), "`value_frame`": speed(whole, policies, 9)}
    print_table(
        ["One core", "Policies a second", "Times the fastest peer", "Times lifelib"],
        [
            [name, f"{s:,.0f}", f"{s / fastest:,.2f}", f"{s / speeds['lifelib']:,.0f}"]
            for name, s in speeds.items()
        ],
    )

    rated = policies.assign(mortality_factor=rng.uniform(0.5, 3, POLICIES))
    loop, ours = speed(peers.with_plain_loop, rated, 7), speed(kernel, rated, 7)
    print_table(
        ["A mortality factor for each policy", "Policies a second", "Time over the loop's"],
        [
            ["A plain compiled loop", f"{loop:,.0f}", "1.00"],
            ["Makeham's kernel", f"{ours:,.0f}", f"{loop / ours:.2f}"],
        ],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
