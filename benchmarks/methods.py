"""The figures of docs/distribution.md, as Markdown tables, and each method's cost.

Run it from the project's root: python -m benchmarks.methods
"""

import math
import time
from collections.abc import Callable, Iterable

import numpy as np

from pipelines.readers.tables import load_soa_table
from valuation import distribution
from valuation.arrays import Floats
from valuation.distribution import Distribution
from valuation.interest import Arima, HullWhite, InterestModel, OrnsteinUhlenbeck, Permutation, fit_ar1

REFERENCE_PATHS = 2_000_000
LEVEL = 0.995
Case = tuple[Floats, Floats, InterestModel]


def survival(age: int, times: Floats) -> Floats:
    """Canada 1980-82 males, Parker's table, with deaths spread evenly over each year."""
    living = np.cumprod([1, *(1 - load_soa_table(528).rates(age))])
    return np.interp(times, np.arange(len(living)), living, right=0)


def endowment(age: int, times: Floats) -> tuple[Floats, Floats]:
    """Expected benefits of 1, paid at the end of the period of death or at maturity, and premiums of 1."""
    living = survival(age, times)
    benefits = -np.diff(living, prepend=1)
    benefits[-1] += living[-1]
    return benefits, np.append(living[:-1], 0)


def cases() -> dict[str, Case]:
    hull_white = HullWhite(0.03, mean_reversion=0.05, sigma=0.01)
    years, to_105, to_maturity = np.arange(26.0), np.arange(481) / 12, np.arange(361) / 12
    benefits, premiums = endowment(35, to_maturity)
    discount = hull_white.expected_discount(to_maturity)
    net = benefits - premiums * (benefits @ discount) / (premiums @ discount)
    return {
        "Term": (
            years,
            -1000 * np.diff(survival(30, years), prepend=1),
            OrnsteinUhlenbeck(0.06, 0.1, 0.1, 0.01),
        ),
        "Annuity": (to_105, survival(65, to_105) / 12, hull_white),
        "Endowment": (to_maturity, 100 * net, hull_white),
    }


def mean_and_sd(times: Floats, flows: Floats, model: InterestModel) -> tuple[float, float]:
    return flows @ model.expected_discount(times), math.sqrt(flows @ model.covariance(times) @ flows)


METHODS: dict[str, Callable[..., Distribution]] = {
    "limiting": distribution.limiting,
    "parker": distribution.parker,
    "comonotonic_lower": distribution.comonotonic_lower,
    "comonotonic_upper": distribution.comonotonic_upper,
    "normal_approximation": lambda *case: distribution.normal_approximation(*mean_and_sd(*case)),
    "chebyshev": lambda *case: distribution.chebyshev(*mean_and_sd(*case)),
}


def show(title: str, headings: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def figure(value: float | None, error: float | None = None) -> str:
    return "" if value is None else f"{value:.2f}" + ("" if error is None else f" ± {error:.2f}")


def accuracy() -> None:
    books = cases()

    def row(name: str, method: Callable[..., Distribution]) -> list[str]:
        cells = [name]
        for found in (method(*case) for case in books.values()):
            cells.append(figure(found.quantile(LEVEL), found.quantile_error(LEVEL)))
            cells.append(figure(found.tvar(LEVEL), found.tvar_error(LEVEL)))
        return cells

    show(
        "Accuracy at 99.5%",
        ["Method", *(heading for name in books for heading in (name, "TVaR"))],
        [
            row("Reference", lambda *case: distribution.limiting(*case, REFERENCE_PATHS, seed=2)),
            *(row(f"`{name}`", method) for name, method in METHODS.items()),
        ],
    )
    moments = ([name, *map(figure, mean_and_sd(*case))] for name, case in books.items())
    show("Exact moments", ["Book", "Mean", "Standard deviation"], moments)


def permutations_against_ar1() -> None:
    source = Arima(mean=0.04, sigma=0.008, ar=[0.8], history=[0.04])
    drawn = source.sample(np.arange(41), 1, np.random.default_rng(1))[0]
    histories = {
        "Five fund returns": np.array([0.078, -0.03, 0.094, 0.064, 0.069]),
        "Forty persistent rates": drawn[:-1] / drawn[1:] - 1,
    }
    times = np.arange(41.0)
    rows = []
    for name, history in histories.items():
        fitted = fit_ar1(history)
        models = {"permutation": Permutation(history), f"AR(1), slope {fitted.ar[0]:.2f}": fitted}
        if len(history) > 5:
            models["the true AR(1), slope 0.80"] = Arima(
                source.mean, source.sigma, source.ar, history=fitted.history
            )
        for label, model in models.items():
            case = (times, survival(65, times), model)
            tail = distribution.limiting(*case).quantile(LEVEL)
            rows.append([name, label, *map(figure, (*mean_and_sd(*case), tail))])
    show("An annuity-due at 65", ["History", "Model", "Mean", "Standard deviation", "99.5%"], rows)


def premiums_against_reversion_and_sigma() -> None:
    years, sigmas = np.arange(31.0), (0, 0.005, 0.01, 0.02)
    benefits, premiums = endowment(35, years)

    def premium(model: InterestModel) -> str:
        discount = model.expected_discount(years)
        return figure(1000 * (benefits @ discount) / (premiums @ discount))

    rows = [
        [
            f"`ornstein_uhlenbeck`, {speed}",
            *(premium(OrnsteinUhlenbeck(0.04, 0.04, speed, s)) for s in sigmas),
        ]
        for speed in (0.05, 0.1, 0.2, 0.5)
    ] + [
        [f"`hull_white`, {speed}", *(premium(HullWhite(math.expm1(0.04), speed, s)) for s in sigmas)]
        for speed in (0.05, 0.5)
    ]
    headings = ["Model, mean reversion", *(f"sigma {sigma}" for sigma in sigmas)]
    show("Net yearly premium for a 30-year endowment of 1,000 at 35", headings, rows)


def cost() -> None:
    times = np.arange(1201) / 12
    case = (times, np.sin(times / 16 - 1) * np.exp(-times / 40), HullWhite(0.03, 0.05, 0.01))

    def seconds(method: Callable[..., Distribution]) -> float:
        start = time.perf_counter()
        found = method(*case)
        found.quantile(LEVEL), found.tvar(LEVEL)
        return time.perf_counter() - start

    rows = (
        [f"`{name}`", f"{min(seconds(method) for _ in range(3)):.3f}"] for name, method in METHODS.items()
    )
    show("Cost on 100 years of monthly flows, the best of three", ["Method", "Seconds"], rows)


if __name__ == "__main__":
    accuracy()
    permutations_against_ar1()
    premiums_against_reversion_and_sigma()
    cost()
