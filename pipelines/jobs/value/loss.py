"""The whole book's loss: its moments by source, and what the methods need of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipelines.inputs.run import Run
from pipelines.jobs.value.risk import Risk
from schemas.errors import InputError, blamed_on
from schemas.settings.distribution import DistributionSettings
from valuation.arrays import Floats
from valuation.distribution.approximation import Approximation
from valuation.distribution.design import design_for
from valuation.distribution.known_curve import on_known_curve
from valuation.distribution.paths import Paths
from valuation.distribution.portfolio import Portfolio, portfolio_law
from valuation.distribution.response import VARIANCE_SAMPLE, Dispersion, Response
from valuation.distribution.shortlist import Sampler
from valuation.distribution.work import Work
from valuation.engine.history import history_of
from valuation.interest.model import at_expected_discount

_LARGEST_LOSS = 1e60
"""Its fourth power must be finite."""


@dataclass
class Loss:
    """`outgo` is the expected net outgo by month, on the best estimate."""

    run: Run
    settings: DistributionSettings
    outgo: Floats
    risk: Risk
    work: Work

    def __post_init__(self) -> None:
        run, risk, settings = self.run, self.risk, self.settings
        self.flows = self.outgo = self.outgo[: risk.horizon + 1]
        """With the assumptions' uncertainty."""
        self.times, self.insurance_variance = (
            np.arange(len(self.flows)) / 12,
            max(risk.shortlist.variance, 0.0),
        )
        self.response: Response | None = None
        self.dispersion: Dispersion | None = None
        self._refuse_overflow(np.sqrt(self.insurance_variance), np.abs(self.flows).sum())
        if (assumptions := settings.uncertain) and risk.exposures:
            with blamed_on("distribution.assumptions"):
                self.response = Response.of(
                    *(risk.exposures, design_for(assumptions), run.basis, run.discount),
                    *(len(self.flows), self.insurance_variance, self.work),
                )
                history, sample = (
                    history_of(run.interest.model, risk.horizon),
                    self._sampler.sample(VARIANCE_SAMPLE),
                )
                self.dispersion = Dispersion.of(sample, self.response, run.basis, history, self.work)
            self.flows = self.outgo + self.response.shift
            self.insurance_variance *= float(self.dispersion.ratio(self.dispersion.means))
        with blamed_on("interest"):
            self.paths = Paths(run.interest.model, self.flows, settings.simulations, settings.seed)
        discount, covariance = self.paths.discount, self.paths.covariance
        self.reserve, self.mean = float(self.outgo @ discount), float(self.flows @ discount)
        self.investment_variance = max(float(self.flows @ covariance @ self.flows), 0.0)
        self.assumption_variances: dict[str, float] = {}
        """By source."""
        if response := self.response:
            by_term = response.values**2 + np.einsum("ft,ft->f", response.flows @ covariance, response.flows)
            sources = response.polynomials.sources
            self.assumption_variances = {
                name: float(by_term[sources == name].sum()) for name in dict.fromkeys(sources.tolist())
            }
        self.assumption_variance = float(sum(self.assumption_variances.values()))
        self.sd = float(
            np.sqrt(self.insurance_variance + self.investment_variance + self.assumption_variance)
        )
        self._refuse_overflow(self.sd, self.mean)

    @staticmethod
    def _refuse_overflow(*amounts: float) -> None:
        if not all(abs(amount) < _LARGEST_LOSS for amount in amounts):
            raise InputError(
                "distribution: the loss's moments overflow. Check the largest policies' amounts."
            )

    @cached_property
    def _sampler(self) -> Sampler:
        history = history_of(self.run.interest.model, self.risk.horizon)
        return Sampler(self.risk.shortlist, self.run.basis, history, self.work)

    @cached_property
    def portfolio(self) -> Portfolio:
        basis, response = self.run.basis, self.response
        shared = self.assumption_variance + self.investment_variance * (
            not self.settings.risk_adjustment_level
        )
        centred = replace(basis, variation=response.design.variation) if response else basis
        known = on_known_curve(self._sampler, centred, self.run.discount, shared, self.work)
        return Portfolio(self.flows, basis, known, known.sample.variances, response, self.dispersion)

    def law_at_expected_discount(self) -> Approximation:
        model, settings = at_expected_discount(self.run.interest.model), self.settings
        paths = Paths(model, self.flows, settings.simulations, settings.seed)
        work = self.work.again("for the risk adjustment")
        return portfolio_law(self.portfolio.at_expected_discount(), paths, settings.simulated_lives, work)
