"""A policy that starts some months after time 0, against the plain interpreter."""

import numpy as np
import pandas as pd
import pytest

from pipelines.inputs.run import load_run
from pipelines.inputs.screening import screen
from pipelines.readers.policies import batch_from_frame
from tests.random_definitions import discount_moments, plain, random_run, save
from tests.seeds import seeds
from valuation.engine import value_book
from valuation.engine.history import history_of
from valuation.engine.outcomes import add_simulated_losses, loss_cumulants, policy_chains
from valuation.engine.spread import Spread
from valuation.engine.streams import OUTGO_SIGNS

ONE_STATE = ("states", "clock", "open_clock", "entry", "account", "t", "interest")


@pytest.mark.parametrize("seed", seeds(16, quick=3))
def test_values_flows_and_moments(tmp_path, seed):
    settings, rows = random_run(seed, size=8, kinds=2, without=("flaws", *ONE_STATE * (seed % 4 == 0)))
    settings["products"]["P"]["opening_months_in_state"] = "claim_months"
    rows = [row | {"duration_months": 0} for row in rows]
    run = load_run(save(tmp_path, settings, rows))
    book = screen(batch_from_frame(pd.DataFrame(rows), run.settings.policies, [], run.facts), run).book
    durations = [-1, -1, -2, -13, -7, 0, 3, -12]
    book = book.replace(duration_months=np.array(durations))
    found = value_book(book, run.basis, run.discount)
    means, variances = loss_cumulants(book, run.basis, run.discount)[:2]
    chains = dict(policy_chains(book, run.basis, run.discount))

    discount, joint = (each[(slice(64),) * each.ndim] for each in discount_moments(settings["interest"]))
    outgo, variance = np.zeros(64), 0.0
    for index, (row, duration) in enumerate(zip(rows, durations, strict=True)):
        expected = plain(settings, row | {"duration_months": duration}).project()
        spare = 64 - len(expected.outgo)
        flows, covariance = np.pad(expected.outgo, (0, spare)), np.pad(expected.covariance, (0, spare))
        assert found.reserve[index] == pytest.approx(row["count"] * flows @ discount, rel=1e-9, abs=1e-8)
        assert means[index] == pytest.approx(flows @ discount, rel=1e-9, abs=1e-8)
        assert variances[index] == pytest.approx(discount @ covariance @ discount, rel=1e-6, abs=0.02)
        outgo, variance = outgo + row["count"] * flows, variance + row["count"] * np.sum(covariance * joint)

        losses = np.zeros(4000)
        add_simulated_losses(chains[index], 1, np.uint64(seed), 0, np.tile(discount, (4000, 1)), losses)
        assert losses.mean() == pytest.approx(
            means[index], abs=5 * (abs(variances[index]) / 4000) ** 0.5 + 1e-6
        )
    np.testing.assert_allclose((OUTGO_SIGNS @ found.flows)[:64], outgo, rtol=1e-9, atol=1e-8)
    spread = Spread(found.cells, run.basis, history_of(run.interest.model, 63))
    assert spread.variance == pytest.approx(variance, rel=1e-6, abs=0.02)
