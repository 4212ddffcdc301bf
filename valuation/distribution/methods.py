"""The methods by name, and the interest models that each one fits."""

from valuation.interest import InterestModel
from valuation.interest.gaussian import GaussianModel

METHODS = (
    "portfolio",
    "limiting",
    "parker",
    "comonotonic_upper",
    "comonotonic_lower",
    "normal_approximation",
    "chebyshev",
)
_NEED_GAUSSIAN = ("parker", "comonotonic_upper", "comonotonic_lower")


def unfit_reason(method: str, model: InterestModel) -> str | None:
    """Why `method` can't be used with `model`, as a sentence, or None where it can."""
    if method not in METHODS:
        return f'There is no method "{method}". The methods are: {", ".join(METHODS)}.'
    if method in _NEED_GAUSSIAN and not isinstance(model, GaussianModel):
        return (
            f"{method} needs a Gaussian interest model: normal, arima, ornstein_uhlenbeck or hull_white. "
            "Use limiting, which describes the same loss under any model."
        )
    return None


def fitting_methods(model: InterestModel) -> list[str]:
    """The methods that fit `model`."""
    return [method for method in METHODS if unfit_reason(method, model) is None]


def require_gaussian(method: str, model: InterestModel) -> GaussianModel:
    if not isinstance(model, GaussianModel):
        raise ValueError(unfit_reason(method, model))
    return model
