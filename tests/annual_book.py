"""Books in which everything happens at an anniversary, with their exact law and their brute force.

Nothing here shares code with the engine. A policy's outcomes are death in each year, a lapse at each year's end, and
reaching the end of its term.
"""

import numpy as np
import pandas as pd

from tests.runs import standard_ultimate_rates

TERMS = {"TERM": 10, "SAVER": 15, "PENSION": 25}
LAPSES = {"TERM": 0.06, "SAVER": 0.04, "PENSION": 0.0}
PREMIUMS = {"TERM": 0.004, "SAVER": 0.04, "PENSION": 0.0}
AGES = {"TERM": [35, 50, 60], "SAVER": [40, 55], "PENSION": [65, 75]}
MAINTENANCE, YEARS = 80.0, 25
_COMMON = 'death_timing = "end_of_year"\nlapse_timing = "end_of_year"\n'
_EXPENSES = f"expenses = {{ maintenance = {MAINTENANCE}, maintenance_frequency = 1 }}\n"
PRODUCTS = (
    f'[products.TERM]\ntype = "term"\nlapse_rates = {LAPSES["TERM"]}\n{_COMMON}{_EXPENSES}'
    f'[products.SAVER]\ntype = "endowment"\nlapse_rates = {LAPSES["SAVER"]}\nsurrender_values = 0\n{_COMMON}{_EXPENSES}'
    f'[products.PENSION]\ntype = "annuity"\nannuity_frequency = 1\nannuity_timing = "advance"\n{_EXPENSES}'
)
FLAT = 'model = "flat"\nrate = 0.04'
SHORT_RATE = 'model = "hull_white"\nrate = 0.04\nmean_reversion = 0.1\nsigma = 0.01'
DISCOUNT = 1.04 ** -np.arange(YEARS + 1.0)
UNCERTAIN = {
    "mortality_level": 0.04,
    "mortality_trend": ["0.02 * max(0, 1 - (age - 60) / 60)"],
    "trend_years": 40,
    "catastrophe": {"chance": 0.01, "addition": 0.0015},
    "lapse_level": 0.2,
    "expense_level": 0.05,
}


def section(assumptions):
    def text(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {each}" for key, each in value.items()) + " }"
        return str(value)

    keys = "".join(f"{key} = {text(value)}\n" for key, value in assumptions.items())
    return f"[distribution.assumptions]\n{keys}" if assumptions else ""


def draw_book(size, sums="lognormal", mix=("TERM",), jumbo=0.0, counts=(1,), seed=0):
    """Sums are on a grid 20% apart, so that many policies are alike. A `jumbo` is one more sum assured, at 50."""
    rng = np.random.default_rng(seed)
    logs = {
        "lognormal": rng.normal(0, 1, size),
        "pareto": rng.exponential(1 / 1.5, size),
        "equal": np.zeros(size),
    }
    book = pd.DataFrame({"product": rng.choice(mix, size), "count": rng.choice(counts, size)})
    book["sum_assured"] = np.round(1e5 * 1.2 ** np.round(logs[sums] / np.log(1.2)))
    book["sum_assured"] /= np.where(book["product"] == "PENSION", 10, 1)
    book["issue_age"] = 0
    for product, ages in AGES.items():
        book["issue_age"] = book["issue_age"].mask(book["product"] == product, rng.choice(ages, size))
    if jumbo:
        book.loc[0, ["product", "count", "sum_assured", "issue_age"]] = ["TERM", 1, jumbo, 50]
    return book.assign(
        policy_id=[f"P{number}" for number in range(size)],
        duration_months=0,
        term=book["product"].map(TERMS),
        annual_premium=book["sum_assured"] * book["product"].map(PREMIUMS),
    )


def _alike(book):
    """For each product and age: the sums assured, and how many policies have each."""
    counts = book.groupby(["product", "issue_age", "sum_assured"])["count"].sum()
    for (product, age), own in counts.groupby(level=[0, 1]):
        yield product, age, own.index.get_level_values(2).to_numpy(), own.to_numpy()


def _chances(deaths, lapse):
    """(..., outcome), from the yearly rates of death, shaped (..., year), and of lapse."""
    staying = np.cumprod((1 - deaths) * (1 - lapse), axis=-1)
    opening = np.concatenate([np.ones_like(staying[..., :1]), staying[..., :-1]], axis=-1)
    return np.concatenate([opening * deaths, opening * (1 - deaths) * lapse, staying[..., -1:]], axis=-1)


def _values(product, discount):
    """(..., outcome): of a unit of sum assured, and of a unit of yearly expense."""
    term = TERMS[product]
    due = np.cumsum(discount[..., :term], axis=-1)
    due = np.concatenate([due, due, due[..., -1:]], axis=-1)
    if product == "PENSION":
        return due, due
    paid = np.zeros_like(due)
    paid[..., :term] = discount[..., 1 : term + 1]
    paid[..., -1] = discount[..., term] * (product == "SAVER")
    return paid - PREMIUMS[product] * due, due


def _rates(product, age):
    return np.array(standard_ultimate_rates(age)[: TERMS[product]])


def exact_tail(book, level=0.995):
    """The mean, quantile and TVaR at 4%, by inverting the characteristic function with an FFT."""
    groups = []
    for product, age, sums, counts in _alike(book):
        chances, (unit, due) = _chances(_rates(product, age), LAPSES[product]), _values(product, DISCOUNT)
        losses = np.outer(sums, unit) + MAINTENANCE * due
        groups.append((chances, losses - (losses @ chances)[:, None], counts, counts @ losses @ chances))
    mean, sd = sum(each[3] for each in groups), np.sqrt(sum(n @ x**2 @ p for p, x, n, _ in groups))
    reach, size = 12 * sd + 2 * max(np.abs(x).max() for _, x, _, _ in groups), 2**17
    frequencies, transform = np.arange(size // 2 + 1) * np.pi / reach, np.zeros(size // 2 + 1, complex)
    for first in range(0, size // 2, 128):
        at = frequencies[first : first + 128]
        logs = sum(n @ np.log(np.exp(-1j * at[:, None, None] * x) @ p).T for p, x, n, _ in groups)
        transform[first : first + 128] = np.exp(
            logs - (at * sd / 400) ** 2 / 2
        )  # a slight blur ends the series
        if np.abs(transform[first : first + 128]).max() < 1e-7:
            break
    chances, losses = (
        np.fft.fftshift(np.fft.irfft(transform)),
        (np.arange(size) - size // 2) * 2 * reach / size,
    )
    quantile = losses[np.argmax(np.cumsum(chances) >= level)]
    return mean, mean + quantile, mean + quantile + chances @ np.maximum(losses - quantile, 0) / (1 - level)


def short_rate_paths(size, rng):
    """Yearly discount factors of `SHORT_RATE`, from the integral of its shocks."""
    shocks = (np.arange(YEARS * 50) + 0.5) / 50
    kernel = (
        0.01 / 0.1 * -np.expm1(-0.1 * np.maximum(np.arange(1, YEARS + 1)[:, None] - shocks, 0)) / np.sqrt(50)
    )
    covariance = kernel @ kernel.T
    forces = rng.standard_normal((size, YEARS)) @ np.linalg.cholesky(covariance).T + covariance.diagonal() / 2
    return DISCOUNT * np.exp(-np.pad(forces, [(0, 0), (1, 0)]))


def _draw_assumptions(given, size, rng):
    """A function from a product and age to the rates of death and of lapse; and the expense factor."""
    steps, drift = np.arange(1, YEARS + 1), 1 / given.get("trend_years", np.inf)
    level, formulas = given.get("mortality_level", 0), given.get("mortality_trend", [])
    start = level * rng.standard_normal((size, 1))
    walks = [
        rng.standard_normal((size, YEARS)).cumsum(axis=1) + steps * rng.normal(0, np.sqrt(drift), (size, 1))
        for _ in formulas
    ]
    strike = given.get("catastrophe", {"chance": 0, "addition": 0})
    added = strike["addition"] * (rng.random((size, YEARS)) < strike["chance"])
    lapse, expense = (
        rng.lognormal(-(given.get(key, 0) ** 2) / 2, given.get(key, 0), (size, 1))
        for key in ("lapse_level", "expense_level")
    )

    def rates(product, age):
        term, exponent = TERMS[product], start - level**2 / 2
        for formula, walk in zip(formulas, walks, strict=True):
            loading = np.array([eval(formula, {"age": age + year}) for year in range(YEARS)])
            exponent = exponent + loading * walk - loading**2 * (steps + steps**2 * drift) / 2
        deaths = _rates(product, age) * np.exp(exponent[:, :term]) + added[:, :term]
        return np.minimum(deaths, 1), np.minimum(LAPSES[product] * lapse, 1)

    return rates, expense


def brute_force(book, size, interest=FLAT, assumptions=None, seed=0):
    """By product, each shaped (simulation,): the loss, its mean given interest and assumptions, and its variance.

    Each life is drawn, but for sums that so many policies share that their total is normal.
    """
    rng = np.random.default_rng(seed)
    discount = DISCOUNT[None, :] if interest == FLAT else short_rate_paths(size, rng)
    rates, expense = _draw_assumptions(assumptions or {}, size, rng)
    found = {product: np.zeros((3, size)) for product in sorted(set(book["product"]))}
    for product, age, sums, counts in _alike(book):
        chances, (unit, due) = _chances(*rates(product, age)), _values(product, discount)
        unit, costs = np.broadcast_to(unit, chances.shape), MAINTENANCE * expense * due
        means = [np.einsum("so,so->s", chances, each) for each in (unit, costs)]
        unit, costs = unit - means[0][:, None], costs - means[1][:, None]
        moments = [
            np.einsum("so,so,so->s", chances, *each) for each in ((unit, unit), (unit, costs), (costs, costs))
        ]
        is_crowd = counts * chances[:, : TERMS[product]].sum(axis=1).mean() > 300
        variances = [
            sum(n @ sums**p * k * m for p, k, m in zip((2, 1, 0), (1, 2, 1), moments, strict=True))
            for n in (counts, counts * is_crowd)
        ]
        luck, simulations = np.sqrt(variances[1]) * rng.standard_normal(size), np.arange(size)
        bounds = np.ascontiguousarray(np.cumsum(chances[:, :-1], axis=1).T)
        for amount, count in zip(sums[~is_crowd], counts[~is_crowd], strict=True):
            if count > 15:
                luck += np.einsum("so,so->s", rng.multinomial(count, chances), amount * unit + costs)
            for _ in range(count if count <= 15 else 0):
                outcome = (bounds < rng.random(size)).sum(axis=0, dtype=np.int8)
                luck += amount * unit[simulations, outcome] + costs[simulations, outcome]
        mean = counts @ sums * means[0] + counts.sum() * means[1]
        found[product] += [mean + luck, mean, variances[0]]
    return found


def tail_of(losses, level=0.995):
    quantile = np.quantile(losses, level)
    return quantile, losses[losses >= quantile].mean()
