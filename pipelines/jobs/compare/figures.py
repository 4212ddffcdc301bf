"""A comparison's summary and tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pipelines.jobs.compare.matching import (
    NOT_COMPARED,
    OUTCOMES,
    OUTSIDE,
    RANKS,
    SIDES,
    Tally,
    Terms,
    Unnamed,
)
from pipelines.jobs.value.figures import Figures
from pipelines.reports.basis import flattened
from pipelines.reports.source import Source
from schemas.errors import InputError
from schemas.settings.run import FORMAT


def comparison_figures(
    terms: Terms,
    tally: Tally,
    unnamed: Mapping[str, Unnamed],
    runs: dict[str, Any] | None,
    warnings: list[str],
) -> Figures:
    rows, amounts = tally.rows.copy(), tally.amounts.copy()
    for number, side in enumerate(SIDES):
        rows[number, NOT_COMPARED] += unnamed[side].rows
        amounts[number, :, NOT_COMPARED] += unnamed[side].amounts
        warnings = warnings + [
            f"{side.upper()}: {name} is blank on {count:,} row(s), and is taken as 0 there."
            for name, count in unnamed[side].blanks.items()
        ]
    if not np.isfinite([*np.abs(amounts).sum(axis=(0, 2)), *tally.absolute]).all():
        raise InputError("The figures are too large to add up. Check them, and any scale.")
    policies = dict(zip(OUTCOMES, tally.policies.tolist(), strict=True))
    if min(policies["only_a"], policies["only_b"]) > policies["within"] + policies["outside"]:
        remedy = "" if terms.loose_ids else " If they differ in case or leading zeros, add --loose-ids."
        warnings = [
            *warnings,
            f"Most ids are on one side only. Check that both sides write them alike.{remedy}",
        ]
    summary = {
        "format": FORMAT,
        "status": "complete",
        "agree": not rows[:, OUTSIDE:].any(),
        "tolerance": terms.tolerance,
        "relative_tolerance": terms.relative_tolerance,
        "matched_by": ["policy_id", *["cover_id"] * terms.by_cover],
        "group_by": terms.groups,
        "policies": policies,
        "rows": {
            side: {"read": int(counts.sum())} | dict(zip(OUTCOMES, counts.tolist(), strict=True))
            for side, counts in zip(SIDES, rows, strict=True)
        },
        "figures": {
            name: _figure(tally, number, *amounts[:, number]) for number, name in enumerate(terms.figures)
        },
        "runs": runs,
        "warnings": warnings,
    }
    groups = tally.groups.sort_index().sort_values("absolute_difference", ascending=False, kind="stable")
    tables = {
        "spread.csv": tally.spread[tally.spread["matched"] > 0].reset_index(),
        "groups.csv": groups.reset_index(),
        "largest_differences.csv": tally.largest.drop(columns=RANKS),
    }
    return Figures(summary, tables)


def _figure(tally: Tally, number: int, a: Any, b: Any) -> dict[str, Any]:
    return {
        "a": float(a.sum()),
        "b": float(b.sum()),
        "difference": float(b.sum() - a.sum()),
        "outside": int(tally.outside[number]),
        "absolute_difference": float(tally.absolute[number]),
        "largest_difference": float(tally.greatest[number]),
        "by_outcome": {name: {"a": float(a[n]), "b": float(b[n])} for n, name in enumerate(OUTCOMES)},
    }


def run_differences(a: Source, b: Source) -> dict[str, Any]:
    """The `settings`, `inputs` and `versions` in which two runs differ. An input that was only renamed does not."""
    manifests = a.manifest, b.manifest
    settings = [dict(flattened(each["settings"])) for each in manifests]
    inputs = [{record["name"]: record["sha256"] for record in each["inputs"]} for each in manifests]
    shared = {*inputs[0].values()} & {*inputs[1].values()}
    return {
        "settings": _unlike(*settings),
        "inputs": [
            each
            for each in _unlike(*inputs)
            if (each["a"] and each["b"]) or (each["a"] or each["b"]) not in shared
        ],
        "versions": _unlike(*(each["versions"] for each in manifests)),
    }


def _unlike(a: Mapping[str, str], b: Mapping[str, str]) -> list[dict[str, Any]]:
    return [
        {"name": name, "a": a.get(name), "b": b.get(name)}
        for name in {**a, **b}
        if a.get(name) != b.get(name)
    ]
