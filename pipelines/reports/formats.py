"""Values as a reader sees them, and the colours that both reports use."""

import re
from typing import Any

from pipelines.reports.document import TEXT_KINDS, Estimate, Kind

NAVY, RED, TEAL, GREY = "#1f3a5f", "#b5443a", "#2a8a84", "#6b7480"
PALETTE = (NAVY, "#d98e2b", TEAL, RED, "#7b62a3", "#6fa8d6", GREY, "#94a83d")

_PATTERNS = {
    "year": "z.0f",
    "money": "z,.2f",
    "whole": "z,.0f",
    "percent": "z.2%",
    "number": "z,.2f",
    "factor": "z.8f",
}
SCALES: dict[str, tuple[int, Kind]] = {"thousands": (10**3, "whole"), "millions": (10**6, "money")}
"""What an amount is divided by, and how it is then shown."""
_UNSEEN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def is_blank(value: Any) -> bool:
    return value is None or value != value


def shown(value: Any, kind: Kind) -> str:
    if is_blank(value):
        return ""
    if kind in TEXT_KINDS or isinstance(value, str):
        return str(value)
    if kind == "date":
        return f"{value.day} {value:%B %Y}"
    if kind in SCALES:
        return shown(scaled(value, kind), SCALES[kind][1])
    if isinstance(value, Estimate) and kind in ("money", "whole", "percent"):
        decimals = supported_decimals(value, kind)
        return format(value.rounded, f"z.{decimals}%" if kind == "percent" else f"z,.{decimals}f")
    if kind == "general":
        return f"{value:z.12g}"
    if kind == "count":
        return f"{value:z,.2f}".removesuffix(".00")
    return format(value, _PATTERNS[kind])


def scaled(value: float, kind: Kind) -> float:
    scale = SCALES[kind][0]
    return Estimate(value / scale, value.error / scale) if isinstance(value, Estimate) else value / scale


def supported_decimals(value: Estimate, kind: Kind) -> int:
    if kind == "millions":
        return min(max(value.decimals + 6, 0), 2)
    return min(max(value.decimals - 2 * (kind == "percent"), 0), 0 if kind == "whole" else 2)


def counted(count: float, one: str, many: str = "") -> str:
    """`counted(2, "policy", "policies")` is "2 policies"."""
    return f"{shown(count, 'count')} {one if count == 1 else many or one + 's'}"


def legible(text: str, most: int) -> str:
    """With control characters spelt out, and an ellipsis in place of anything past `most` characters."""
    if not text.isprintable():
        text = _UNSEEN.sub(lambda found: ascii(found[0])[1:-1], text)
    return text if len(text) <= most else text[: most - 1] + "…"
