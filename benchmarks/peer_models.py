"""lifelib's BasicTerm_ME, and the same model in heavylight, lifeflow and gaspatchio, and as a plain compiled loop.

Each takes a frame of policies, and gives each policy's reserve and the book's net outgo by month.
"""

from importlib.util import find_spec
from pathlib import Path

import gaspatchio
import heavylight
import lifeflow
import modelx
import numba
import numpy as np
import pandas as pd
import polars

LIBRARY = Path(find_spec("lifelib").origin).parent / "libraries" / "basiclife" / "BasicTerm_ME"
MONTHS = 241
LAPSES = np.array([0.10, 0.08, 0.06, 0.04, 0.02])
ACQUISITION, MAINTENANCE, INFLATION = 300.0, 60.0, 0.01

_MORTALITY = pd.read_excel(LIBRARY / "mort_table.xlsx", index_col=0, engine="calamine")
_SPOTS = pd.read_excel(LIBRARY / "disc_rate_ann.xlsx", index_col=0, engine="calamine")["zero_spot"].to_numpy()
PREMIUM_RATES = (
    pd.read_excel(LIBRARY / "premium_table.xlsx", engine="calamine")
    .ffill()
    .astype({"age_at_entry": int})
    .set_index(["age_at_entry", "policy_term"])["premium_rate"]
)

ULTIMATE = _MORTALITY.iloc[:, 5]

_TIMES = np.arange(MONTHS)
SPOT_BY_MONTH = _SPOTS[_TIMES // 12]
DISCOUNT = (1 + SPOT_BY_MONTH) ** (-_TIMES / 12)
UPKEEP = MAINTENANCE / 12 * (1 + INFLATION) ** (_TIMES / 12)
YEARS = 42
RATES = np.zeros((60, YEARS))
"""By issue age and policy year. lifelib's table is by attained age."""
for _age in range(20, 60):
    RATES[_age] = [_MORTALITY.loc[_age + year].iloc[min(year, 5)] for year in range(YEARS)]
MONTHLY_DEATHS = 1 - (1 - RATES) ** (1 / 12)
MONTHLY_LAPSES = 1 - (1 - LAPSES[np.minimum(np.arange(YEARS), 4)]) ** (1 / 12)


class Lifelib:
    def __init__(self):
        self.model = modelx.read_model(LIBRARY)

    def __call__(self, policies):
        names = {
            "issue_age": "age_at_entry",
            "term": "policy_term",
            "count": "policy_count",
            "duration_months": "duration_mth",
        }
        projection = self.model.Projection
        self.model.clear_all()
        projection.model_point_table = policies.rename(columns=names)
        months = range(projection.max_proj_len())
        return -projection.pv_net_cf(), -np.array([projection.net_cf(t).sum() for t in months])


class _HeavylightTerm(heavylight.LightModel):
    def __init__(self, policies):
        super().__init__(agg_function=None)
        self.age, self.duration = policies["issue_age"].to_numpy(), policies["duration_months"].to_numpy()
        self.cover, self.count = 12 * policies["term"].to_numpy(), policies["count"].to_numpy(float)
        self.benefit, self.premium = (
            policies["sum_assured"].to_numpy(float),
            policies["annual_premium"].to_numpy() / 12,
        )

    def year(self, t):
        return (self.duration + t) // 12

    def in_force(self, t):
        if t == 0:
            return self.count * (self.duration < self.cover)
        staying = (self.in_force(t - 1) - self.deaths(t - 1)) * (1 - MONTHLY_LAPSES[self.year(t - 1)])
        return staying * (self.duration + t < self.cover)

    def deaths(self, t):
        return self.in_force(t) * MONTHLY_DEATHS[self.age, self.year(t)]

    def outgo(self, t):
        each = UPKEEP[t] - self.premium * (self.year(t) > 0)
        if t == 0:
            each = each + ACQUISITION * (self.duration == 0)
        return self.in_force(t) * each + self.deaths(t) * self.benefit


def with_heavylight(policies):
    model = _HeavylightTerm(policies)
    model.RunModel(MONTHS - 1)
    outgo = [model.outgo(t) for t in range(MONTHS)]
    return sum(flow * factor for flow, factor in zip(outgo, DISCOUNT, strict=True)), np.array(
        [f.sum() for f in outgo]
    )


_DEATHS_BY_MONTH, _LAPSES_BY_MONTH = (
    np.repeat(MONTHLY_DEATHS, 12, axis=1).ravel(),
    np.repeat(MONTHLY_LAPSES, 12),
)


def with_lifeflow(policies):
    duration, count = policies["duration_months"].to_numpy(), policies["count"].to_numpy(float)
    left = 12 * policies["term"].to_numpy() - duration
    entry = 12 * YEARS * policies["issue_age"].to_numpy() + duration
    book = lifeflow.Portfolio(polars.DataFrame({"left": left, "duration": duration, "entry": entry}))
    timeline = lifeflow.Timeline("left")
    deaths = lifeflow.Decrement(_DEATHS_BY_MONTH, timeline, index_var="entry")
    lapses = lifeflow.Decrement(_LAPSES_BY_MONTH, timeline, index_var="duration")
    at_end = lifeflow.Probabilities(book, [deaths, lapses]).inforce
    months = at_end.shape[1]
    # Its grids are at each month's end, and its `exit_by` has deaths and lapses compete; BasicTerm's do not.
    in_force = np.hstack([np.ones((len(left), 1)), at_end[:, :-1]]) * timeline.mask(book)
    outgo = deaths.grid(book) * policies["sum_assured"].to_numpy(float)[:, None] + UPKEEP[:months]
    outgo -= (policies["annual_premium"].to_numpy() / 12)[:, None] * (
        duration[:, None] + _TIMES[:months] >= 12
    )
    outgo[:, 0] += ACQUISITION * (duration == 0)
    outgo *= in_force
    return count * (outgo @ DISCOUNT[:months]), count @ outgo


def _look_up(name, values):
    source = polars.DataFrame({"key": np.arange(len(values)), "value": values})
    return gaspatchio.assumptions.Table(name=name, source=source, dimensions={"key": "key"}, value="value")


_TABLES = {
    name: _look_up(name, values)
    for name, values in {
        "deaths": _DEATHS_BY_MONTH,
        "lapses": _LAPSES_BY_MONTH,
        "upkeep": UPKEEP,
        "discount": DISCOUNT,
    }.items()
}


def with_gaspatchio(policies):
    names = ("issue_age", "duration_months", "term", "sum_assured", "annual_premium", "count")
    points = polars.DataFrame({name: policies[name].to_numpy() for name in names}).rename({"count": "lives"})
    left = 12 * polars.col("term") - polars.col("duration_months")
    book = gaspatchio.ActuarialFrame(points.with_columns(t=polars.int_ranges(left)))
    book.month = book.t + book.duration_months
    book.entry = book.month + 12 * YEARS * book.issue_age
    book.dying = _TABLES["deaths"].lookup(key=book.entry)
    book.lapsing = _TABLES["lapses"].lookup(key=book.month)
    book.at_end = ((1.0 - book.dying) * (1.0 - book.lapsing)).cum_prod()
    book.in_force = book.at_end.projection.previous_period(fill_value=1.0)
    book.upkeep = _TABLES["upkeep"].lookup(key=book.t)
    book.discount = _TABLES["discount"].lookup(key=book.t)
    book.initial = gaspatchio.when(book.month == 0).then(ACQUISITION).otherwise(0.0)
    book.paying = gaspatchio.when(book.month >= 12).then(1.0).otherwise(0.0)
    book.each = (
        book.dying * book.sum_assured + book.upkeep + book.initial - book.paying * (book.annual_premium / 12)
    )
    book.outgo = book.each * book.in_force * book.lives
    book.reserve = (book.outgo * book.discount).list.sum()
    found = book.select("t", "outgo", "reserve").collect()
    months, outgo = (found[name].explode().to_numpy() for name in ("t", "outgo"))
    return found["reserve"].to_numpy(), np.bincount(months, outgo)


@numba.njit(error_model="numpy")
def _loop(age, duration, term, benefit, premium, count, factor):
    values, flows = np.zeros((len(age), 3)), np.zeros((5, MONTHS))
    for row in range(len(age)):
        in_force, benefits, expenses, premiums, dies, lapses = count[row], 0.0, 0.0, 0.0, 0.0, 0.0
        for t in range(12 * term[row] - duration[row]):
            month = duration[row] + t
            if t == 0 or month % 12 == 0:
                dies = 1 - (1 - min(RATES[age[row], month // 12] * factor[row], 1.0)) ** (1 / 12)
                lapses = MONTHLY_LAPSES[month // 12]
            paid, claims = in_force * premium[row] / 12, in_force * dies * benefit[row]
            spent, commission = in_force * (UPKEEP[t] + ACQUISITION * (month == 0)), paid * (month < 12)
            flows[0, t] += claims
            flows[1, t] += spent
            flows[2, t] += commission
            flows[3, t] += paid
            flows[4, t] += in_force
            benefits += claims * DISCOUNT[t]
            expenses += (spent + commission) * DISCOUNT[t]
            premiums += paid * DISCOUNT[t]
            in_force *= (1 - dies) * (1 - lapses)
        values[row, 0], values[row, 1], values[row, 2] = benefits, expenses, premiums
    return values[:, 0] + values[:, 1] - values[:, 2], flows[0] + flows[1] + flows[2] - flows[3]


def with_plain_loop(policies):
    names = (
        "issue_age",
        "duration_months",
        "term",
        "sum_assured",
        "annual_premium",
        "count",
        "mortality_factor",
    )
    columns = [policies[name].to_numpy() for name in names]
    return _loop(*columns[:3], *(column.astype(float) for column in columns[3:]))
