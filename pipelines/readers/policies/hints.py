"""How to tell, from its heading and its values, that an unused column holds something that a run assumes."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from pipelines.readers.policies import vocabulary as said
from pipelines.readers.policies.facts import RunFacts
from pipelines.readers.policies.values import Values
from pipelines.readers.rates.stated_dates import BUSINESS_GAP_DAYS
from valuation.arrays import Flags, Floats

Beside = Mapping[str, Floats]
"""The `term` and `annual_premium` of the same rows; NaN where there are none."""

_LONGEST_PREMIUM_TERM = 60
_DAYS_TO_EXTRACT = 27
"""An extract is often taken some days after the date that it is for, but not after the next month's end."""


def _any(values: Values, *_: object) -> Flags:
    return np.ones(len(values), np.bool_)


def _never(*_: object) -> bool:
    return False


@dataclass(frozen=True)
class Hint:
    assumed: str
    """What the run takes in the column's place."""
    heading: str
    """A pattern for the headings that suggest it, in lower case with "_" between words."""
    fits: Callable[[Values], Flags] = _any
    """The values that it could have. Under a heading that suggests it, nearly all must."""
    shown_by: Callable[[Values, Beside], bool] = _never
    """Whether a sample gives it away, under a heading that says nothing."""
    matters: Callable[[Values, RunFacts], Flags] = _any
    """The values that are not what is assumed."""
    unless: str = said.OTHER_SUBJECTS
    """A pattern for the headings that say that it is something else."""
    remedy: str = ""
    """Where that is not to name it in `columns`."""

    def could_be(self, heading: str, values: Values, beside: Beside) -> bool:
        if re.search(self.unless, heading):
            return False
        if re.search(self.heading, heading) and nearly_all(self.fits(values)):
            return True
        return len(values) > 0 and self.shown_by(values, beside)


def nearly_all(flags: Flags) -> bool:
    return bool(flags.sum() >= 0.9 * len(flags))


def _numbers(values: Values) -> Flags:
    return values.are_numbers


def _dates(values: Values) -> Flags:
    return values.are_dates


def _periods(values: Values) -> Flags:
    """In years or months, as an age or a date, or in words such as "10 Pay"."""
    worded = [bool(re.search(r"^\d\d?[a-z]|pay\d|single|regular|life", w)) for w in values.words.to_pylist()]
    whole = (values.numbers % 1 == 0) & (values.numbers <= 1800)
    return whole | np.array(worded, np.bool_) | values.are_dates


def _other_than(*neutral: float) -> Callable[[Values, RunFacts], Flags]:
    return lambda values, _: ~np.isin(values.numbers, neutral)


def _tell_nothing(values: Values) -> bool:
    """One small number on row after row could be any code."""
    return len(values) > 2 and len(values.text.unique()) == 1


def _are_premium_terms(values: Values, beside: Beside) -> bool:
    """Within the term, and mostly round or the term itself, as codes and years elapsed are not."""
    if _tell_nothing(values):
        return False
    years, term, premium = values.numbers, beside["term"][values.filled], beside["annual_premium"]
    within = (years >= 0) & (years % 1 == 0) & (years <= np.where(term > 0, term, _LONGEST_PREMIUM_TERM))
    usual = (years > 1) & ((years % 5 == 0) | (years == term))
    shorter = (years > 1) & (years != term) & (premium[values.filled] > 0)
    return bool(nearly_all(within) and usual.mean() >= 0.4 and (shorter & within).any())


def _are_guarantees(values: Values, beside: Beside) -> bool:
    """Round periods, on just those policies that pay no premium."""
    years, pays = values.numbers, beside["annual_premium"][values.filled] > 0
    return bool(
        np.isin(years, (0, 5, 10, 15, 20)).all()
        and years.any()
        and not (years[pays].any() or _tell_nothing(values))
    )


def _are_frequencies(values: Values, _: Beside) -> bool:
    return bool(
        nearly_all(values.among(said.FREQUENCIES))
        or (
            values.among(["0", "1", "2", "4", "12"]).all()
            and values.among(["12"]).any()
            and not _tell_nothing(values)
        )
        or (values.among("ahmqsy").all() and values.among("m").any() and values.among("aqy").any())
    )


def _are_ratings(values: Values, _: Beside) -> bool:
    """Standard for most, and for the others higher by steps of 25%."""
    factors = values.numbers / (100 if np.median(values.numbers) == 100 else 1)
    in_steps = (factors >= 0.5) & (factors <= 10) & (factors % 0.25 == 0)
    return bool(in_steps.all() and (factors == 1).mean() >= 0.5 and (factors % 1 > 0).any())


def _are_sexes(values: Values, _: Beside) -> bool:
    return nearly_all(values.among(["m", "f", "male", "female"]))


def _are_statuses(values: Values, _: Beside) -> bool:
    letters = (
        values.among("acdilmpstx").all() and values.among("l").any() and values.among("ai").mean() >= 0.5
    )
    sure = values.saying(said.IN_FORCE | said.POLICY_ENDED)
    return bool(letters or (sure.any() and (sure | values.saying(said.ENDED)).mean() >= 0.5))


def _are_policies_statuses(values: Values, beside: Beside) -> bool:
    return _are_statuses(values, beside) and bool(values.saying(said.POLICY_ENDED).any())


def _not_in_force(values: Values, _: RunFacts) -> Flags:
    return ~(values.among(said.IN_FORCE_CODES) | values.saying(said.IN_FORCE, remarks=False))


def _days_that(test: Callable[[int], bool]) -> Callable[[Values, RunFacts], Flags]:
    """The dates that meet `test` however they are read. It takes the days since the valuation date."""

    def meets(values: Values, facts: RunFacts) -> Flags:
        def holds(days: list[date]) -> bool:
            real = [day for day in days if 1904 < day.year < 2200]
            valued = facts.valuation_date
            return bool(real and valued and all(test((day - valued).days) for day in real))

        return np.array([holds(days) for days in values.days], np.bool_)

    return meets


def _is_one_month_end(values: Values, _: Beside) -> bool:
    if len(values) < 10 or len(values.text.unique()) > 1 or not values.filled.all():
        return False
    return any((day + timedelta(1)).day == 1 for day in values.days[0] if day.year < 2200)


def _is_another_currency(values: Values, _: RunFacts) -> Flags:
    known = values.among(said.CURRENCIES)
    return known & (len(values.words.filter(known).unique()) > 1)


_NOT_A_PERIOD = f"{said.OTHER_SUBJECTS}|{said.OTHER_NUMBERS}"
_PAYING, _PERIOD = (
    "prem|prm|pay|pmt|paga|contrib|beitrag|zahl|cotis|paie|pago|prima",
    "te?rm|period|dur|years|yrs",
)
_SECOND = r"(?=.*(2|second|joint|spouse))"
_LOADING = (
    r"extra_?mort|mort\w*(mult|fact|load|rating|pct|perc|adj)|substandard|(^|_)(emr?|loading|rating)($|_)"
    r"|surprime|risikozuschlag"
)

# Each key is a column of ours, and a later entry for it has a suffix. The first hint that fits a column counts.
DEFAULTED: dict[str, Hint] = {
    "premium_term": Hint(
        "premiums are paid throughout",
        rf"^(ppt|ppp|bzd)($|_)|({_PAYING})\w*({_PERIOD}|dauer|ceas|_end|expir|length|to_?age)"
        rf"|({_PERIOD}|durée|duree|plazo|anni)_(of_|de_|to_)?({_PAYING})|limited_?pay",
        _periods,
    ),
    "premium_frequency": Hint(
        "premiums are paid at the product's frequency",
        rf"^(freq|frequency|mode)$|({_PAYING}|bill)\w*(freq|mode|weise|per_year)|periodicit|fractionnement"
        r"|^frecuencia$",
        lambda values: values.among([*said.FREQUENCIES, *said.FREQUENCY_CODES]),
        _are_frequencies,
    ),
    "count": Hint(
        "each row is one policy",
        r"^(cnt|lives|weight|anzahl|nombre|policies|pols|qty|headcount|st(ü|ue)ckzahl)$"
        r"|(pol\w*|contract|lives|life|mp|point)_?(count|cnt|weight)"
        r"|^(n|no|nb|nbr|num|number)_?(of_?)?(pols?|policies|contrac?ts|lives|insured)|pols_?if",
        _numbers,
        matters=_other_than(1),
    ),
    "mortality_factor_2": Hint(
        "every second life is standard", f"^{_SECOND}.*({_LOADING})", _numbers, matters=_other_than(0, 1, 100)
    ),
    "mortality_factor": Hint(
        "every life is standard",
        f"^(?!{_SECOND}).*({_LOADING})",
        lambda values: values.are_numbers | values.among(["standard", "std", "substandard", "rated"]),
        _are_ratings,
        lambda values, facts: _other_than(0, 1, 100)(values, facts) & ~values.among(["standard", "std"]),
    ),
    "deferment": Hint("no annuity is deferred", r"defer|vesting|aufschub", _periods, matters=_other_than(0)),
    "guarantee": Hint(
        "no annuity is guaranteed",
        rf"^(guar|gtee|gtd)$|(guar|gtee|gtd|certain|garantie)\w*({_PERIOD}|months|mths|zeit)|({_PERIOD})_certain",
        _periods,
        matters=_other_than(0),
    ),
    "term": Hint(
        "annuities are for life", r"^(pol\w*|benefit|annuity|cover)?_?(te?rm|laufzeit)($|_)", _periods
    ),
    "surrender_value": Hint(
        "surrender values are the product's",
        r"^(c?sv)$|(surr|cash|r(ü|ue)ckkauf)\w*(val|wert)|rachat",
        _numbers,
        matters=lambda values, facts: _any(values) & facts.uses_surrender_values,
    ),
    "premium_term by its values": Hint(
        "premiums are paid throughout", said.NO_HEADING, shown_by=_are_premium_terms, unless=_NOT_A_PERIOD
    ),
    "guarantee by its values": Hint(
        "no annuity is guaranteed",
        said.NO_HEADING,
        shown_by=_are_guarantees,
        matters=_other_than(0),
        unless=_NOT_A_PERIOD,
    ),
}
"""For the columns that have a default of their own."""

GIVEN: dict[str, Hint] = {
    "product": Hint(
        "", r"^(prod|product|produkt|plan|tarif+)_?(code|cd|id|name|type)?$|^(policy|cover)_?type$"
    ),
    "sex": Hint("", r"sex|gender|geschlecht|^is_(fe)?male$", shown_by=_are_sexes, unless=f"{_SECOND}|agent"),
    "sex_2": Hint("", f"^{_SECOND}.*(sex|gender)"),
    "issue_age": Hint("", r"(^|_)age($|_)|alter$", _numbers),
    "duration_months": Hint("", r"^dur|elapsed|months_?in_?force", _numbers),
    "issue_date": Hint("", r"(issue|start|commence|incep|effective|entry)\w*(date|dt)$|beginn", _dates),
    "sum_assured": Hint("", r"^sa$|sum_?[ai]|face|benefit|summe", _numbers, unless=_PERIOD),
    "annual_premium": Hint("", r"prem|beitrag", _numbers, unless=f"{_PERIOD}|freq|mode"),
    "declared_bonus": Hint("", r"bonus", _numbers),
    "fund_value": Hint("", r"(fund|unit|account)_?(val|bal)|^(av|fund)$", _numbers, unless=said.NO_HEADING),
}
"""For those that have none unless `defaults` gives one."""

_ENDED: dict[str, Any] = {
    "assumed": "every row is valued as in force, and as paying its premium",
    "remedy": "Leave out with policies.keep any policy that is not in force",
}
_AS_AT: dict[str, Any] = {
    "assumed": "the extract is taken to be as at {valuation_date}",
    "remedy": "Check the extract and the valuation date",
    "fits": _dates,
}
_ENDING = r"lapse|surrender|death|dead|died|deceas|cancel|terminat|exit|storno|abgang|sortie|paid_?up"

ASSUMED: dict[str, Hint] = {
    "status": Hint(
        heading=r"^((is|current|curr?|latest|closing|policy|pol|contract|cover|coverage|benefit|life|record|"
        r"vertrags?|premium|prem)_?)*(status|stat|sts|statut|estado|stato|in_?force|active)"
        r"(_?(code|cd|flag|ind|indicator|desc|description|id|\d{4}|at_val\w*))?$"
        r"|^(policy|pol|contract)_?state$",
        shown_by=_are_statuses,
        matters=_not_in_force,
        **_ENDED,
    ),
    "status, whatever its heading": Hint(
        heading=said.NO_HEADING,
        shown_by=_are_policies_statuses,
        matters=_not_in_force,
        unless=said.NO_HEADING,
        **_ENDED,
    ),
    "date of exit": Hint(
        heading=rf"^dod$|({_ENDING})\w*(date|dt|_on$|datum)|(date|dt)_?(of_?|de_)?({_ENDING})",
        fits=_dates,
        matters=_days_that(lambda days: days <= 0),
        **_ENDED,
    ),
    "mark of exit": Hint(
        heading=rf"^(is_?|has_?)?({_ENDING})(d|e?d|led|ion|lation)?(_?(flag|ind|indicator|reason|cause|code))?$",
        matters=lambda values, _: ~values.among(said.NO),
        **_ENDED,
    ),
    "as at": Hint(
        heading=r"^(in_?force_?|data_?)?as_?(at|of)|^(valuation|valn?|reporting|report|snapshot|data|balance|"
        r"position|in_?force)_?(date|dt|month|period)$|stichtag|^(period|month|year)_?end(_?date)?$",
        matters=_days_that(lambda days: abs(days) > BUSINESS_GAP_DAYS),
        **_AS_AT,
    ),
    "extracted": Hint(
        heading=r"^(extract|extraction|extracted|export|exported|run)_?(date|dt|on|at|ts|timestamp)$",
        matters=_days_that(lambda days: not -BUSINESS_GAP_DAYS <= days <= _DAYS_TO_EXTRACT),
        **_AS_AT,
    ),
    "as at, by its values": Hint(
        heading=said.NO_HEADING,
        shown_by=_is_one_month_end,
        matters=_days_that(lambda days: BUSINESS_GAP_DAYS < abs(days) <= 366),
        unless=f"{said.OTHER_SUBJECTS}|{said.OTHER_DATES}",
        **_AS_AT,
    ),
    "currency": Hint(
        "amounts in different currencies are added together",
        said.NO_HEADING,
        shown_by=lambda values, _: nearly_all(values.among(said.CURRENCIES)),
        matters=_is_another_currency,
        remedy="Convert them in policies.derive, or value each currency apart with policies.keep",
    ),
}
"""For what every valuation takes for granted."""
SIGNS_OF_EXIT = [key for key, hint in ASSUMED.items() if hint.remedy == _ENDED["remedy"]]
