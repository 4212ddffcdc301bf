"""The discount curve: its spot and forward rates, and where the market ends."""

from typing import Any

import numpy as np

from pipelines.reports.document import Chart, Column, Section, Table
from pipelines.reports.source import Source
from pipelines.reports.wording import Settings

_SHOCKS = (
    " An interest_shock gives the change in the reserve on the regulation's curve. It is not the charge for "
    "interest risk, which is on assets less liabilities."
)


def curve_section(source: Source) -> Section | None:
    if not (curve := source.manifest.get("interest_curve")):
        return None
    spot = np.array(curve["spot_rates"])
    years = np.arange(1, len(spot) + 1)
    forward = np.expm1(np.diff(years * np.log1p(spot), prepend=0))
    rates = {"Spot": spot.tolist(), "Forward, for the year to the term": forward.tolist()}
    if "basic_spot_rates" in curve:
        rates["Spot, without the volatility adjustment"] = curve["basic_spot_rates"]
    interest, term = source.manifest["settings"]["interest"], Column("Term in years", years.tolist(), "year")
    # A file of spot rates may have been extrapolated by its publisher.
    is_market = "extrapolation" in interest or interest.get("holds") == "par"
    marks = [("Market ends" if is_market else "File ends", curve["market_ends"])]
    series = [Column(heading, values, "percent") for heading, values in rates.items()]
    in_full = [Column(heading, values, "factor") for heading, values in rates.items()]
    return Section(
        "The discount curve",
        [
            _method(interest, curve),
            Chart("line", "Spot and forward rates", term, series, "Annual effective rate", marks),
            Table("Discount curve", [term, *in_full], "Annual effective rates.", only_in="workbook"),
        ],
    )


def shock_note(stresses: Settings) -> str:
    """To follow the note under the stresses, where one of them is the regulation's."""
    return _SHOCKS * any("interest_shock" in each for each in stresses.values())


def _method(interest: Settings, curve: dict[str, Any]) -> str:
    quotes = "par yields" if interest.get("holds") == "par" else "rates"
    text = f"The curve follows the {quotes} of {interest['path']}"
    if credit := interest.get("credit_adjustment"):
        text += f", less {credit * 10_000:g} basis points for credit risk,"
    text += f" up to {curve['market_ends']:.4g} years. "
    if extrapolation := interest.get("extrapolation"):
        how = "Smith-Wilson's method"
        if "last_liquid_forward_rate" in curve:
            last = curve["last_liquid_forward_rate"]
            how = f"the EU's method of 2027, from a last liquid forward rate of {last:.4%} (continuous)"
        text += (
            f"Past that it is extrapolated by {how}, towards a forward rate of "
            f"{100 * extrapolation['ultimate_forward_rate']:g}%, with alpha {curve['alpha']:g}."
        )
    else:
        text += "Past that, the last forward rate goes on."
    if adjustment := interest.get("volatility_adjustment"):
        text += f" It includes a volatility adjustment of {adjustment * 10_000:g} basis points."
    return text
