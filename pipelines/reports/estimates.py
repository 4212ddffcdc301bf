"""Which of a valuation's totals are simulated, so that every display rounds them alike."""

from collections.abc import Mapping
from typing import Any

from pipelines.reports.document import Estimate

_ON_THE_PATHS = ("market_value", "time_value", "technical_provisions")


def market_error(summary: Mapping[str, Any]) -> float | None:
    """The standard error of the market value, and of all that rests on it."""
    return summary["guarantees"]["standard_error"] if summary.get("guarantees") else None


def adjustment_error(distribution: Mapping[str, Any] | None) -> float | None:
    """That of the risk adjustment."""
    return ((distribution or {}).get("risk_adjustment") or {}).get("standard_error")


def estimated_totals(summary: Mapping[str, Any]) -> dict[str, float]:
    errors: dict[str, float | None] = dict.fromkeys(_ON_THE_PATHS, market_error(summary))
    errors["risk_adjustment"] = adjustment_error(summary["distribution"])
    return {
        name: Estimate(total, errors[name]) if errors.get(name) else total
        for name, total in summary["totals"].items()
    }
