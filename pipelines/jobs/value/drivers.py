"""Where the risk comes from: each group's covariance with the loss, and the riskiest policies."""

import numpy as np
import pandas as pd

from pipelines.jobs.value.loss import Loss
from pipelines.jobs.value.risk import FIXED_VARIANCE, VARIANCE
from schemas.columns import COVER
from schemas.text import TEXT
from valuation.arrays import Floats, Integers
from valuation.distribution.empirical import Empirical
from valuation.distribution.portfolio import TAIL_LEVEL
from valuation.distribution.shortlist import Rows

_ROWS_TO_CORRECT_A_GROUP = 20


def risk_shares(loss: Loss, groups: pd.Index) -> Floats | None:
    """Cov(each group's loss, L) / Var(L). It is None where the groups' monthly flows are needed and were not kept."""
    covariances = (
        _insurance(loss, groups, VARIANCE)
        + _shares(_assumptions(loss, groups), 0.0) * loss.assumption_variance
    )
    if loss.investment_variance:
        if (outgo := loss.risk.outgo) is None:
            return None
        weights = loss.paths.covariance @ loss.flows
        covariances += [outgo[key] @ weights[: len(outgo[key])] for key in groups]
    return _shares(covariances, np.nan)


def shares_at_expected_discount(loss: Loss, groups: pd.Index) -> Floats:
    return _shares(_insurance(loss, groups, FIXED_VARIANCE) + _assumptions(loss, groups), 0.0)


def _shares(covariances: Floats, otherwise: float) -> Floats:
    total = covariances.sum()
    return covariances / total if total > 0 else np.full(len(covariances), otherwise)


def _numbers(rows: Rows, groups: pd.Index) -> Integers:
    return groups.get_indexer(rows.groups) if len(rows.groups) else np.zeros(0, dtype=np.int64)


def _insurance(loss: Loss, groups: pd.Index, column: str) -> Floats:
    """The assumptions change each large row's variance by its own factor, and all the others' by one."""
    variances = np.maximum(loss.risk.groups[column].reindex(groups).to_numpy(), 0.0)
    if not (dispersion := loss.dispersion):
        return variances
    sample, whole = dispersion.sample, np.maximum(loss.risk.groups[VARIANCE].reindex(groups).to_numpy(), 0.0)
    numbers, listed = _numbers(sample.rows, groups), sample.copies * (sample.chances == 1)
    before, after = (
        np.bincount(numbers, listed * each, len(groups)) for each in (sample.variances, dispersion.means)
    )
    after = after + (whole - before) * dispersion.ratio(dispersion.means, sample.copies - listed)
    return variances * np.divide(after, whole, out=np.ones(len(groups)), where=whole > 0)


def _assumptions(loss: Loss, groups: pd.Index) -> Floats:
    """At expected discount factors. A group's exact responses to the probes stand for its rows that are not sampled."""
    if not (response := loss.response):
        return np.zeros(len(groups))
    sample, numbers = response.sample, _numbers(response.sample.rows, groups)
    mix, is_drawn = sample.explained(response.covariances), sample.chances < 1
    probes = loss.risk.groups[list(range(len(mix)))].reindex(groups).to_numpy()
    is_well_sampled = np.bincount(numbers[is_drawn], minlength=len(groups)) >= _ROWS_TO_CORRECT_A_GROUP
    misses = (response.covariances - sample.rows.figures @ mix) * np.where(
        is_well_sampled[numbers], sample.weights, 1
    )
    return probes @ mix + np.bincount(numbers, misses, len(groups))


def riskiest_policies(loss: Loss, has_covers: bool) -> pd.DataFrame:
    """By their own insurance variance. A row with almost none of the book's is not listed."""
    known = loss.portfolio.known
    sample, first = known.sample, slice(known.sample.riskiest)
    rows = sample.rows.take(first)
    keys, counts = [key.partition("\x1f") for key in rows.ids], rows.book.column("count").astype(float)
    names = {"policy_id": [key[0] for key in keys]} | (
        {COVER: [key[2] for key in keys]} if has_covers else {}
    )
    names["product"] = [list(loss.run.products)[code] for code in rows.book.column("product")]
    variances = counts * sample.variances[first]
    figures = {
        "count": counts,
        "sum_assured": counts * np.nan_to_num(rows.book.column("sum_assured").astype(float)),
        "sd": np.sqrt(variances),
        "insurance_share": variances / (sample.variance or np.inf),
        "tail_excess": np.array(
            [Empirical(law.values, law.chances).tvar(TAIL_LEVEL) for law in known.laws[first]], float
        ),
    }
    return pd.DataFrame({name: pd.array(each, dtype=TEXT) for name, each in names.items()} | figures)
