import tomllib

import pytest
from pydantic import TypeAdapter, ValidationError

from schemas.settings.distribution import DistributionSettings
from schemas.settings.interest import InterestSettings

INTEREST = TypeAdapter(InterestSettings)


def inline(keys):
    return tomllib.loads(f"section = {{ {keys} }}")["section"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("rate = 0.04", '"model" is missing'),
        ('model = "vasicek"', "The models are: flat, curve"),
        ('model = "hull-white"', 'Did you mean "hull_white"'),
        ('model = "flat", rate = 4', "did you mean 0.04"),
        ('model = "flat", rate = 0.04, sigma = 0.01', 'unknown key "sigma"'),
        ('model = "yearly", rates = []', "at least 1"),
        ('model = "normal", mu = 0.04, sigma = -0.01', "sigma is a standard deviation"),
        ('model = "normal", mu = 0.04, sigma = [0.01, 1.5]', "did you mean 0.015"),
        ('model = "normal", mu = nan, sigma = 0.01', "finite"),
        ('model = "permutation", returns = [0.05, -1.0]', "must be above -100%"),
        ('model = "permutation", returns = [7.8, -3.0, 9.4, 0.5]', "did you mean 0.094"),
        ('model = "hull_white", mean_reversion = 0.1, sigma = 0.01', 'either "path" or "rate"'),
        ('model = "hull_white", path = "a", rate = 0.03, mean_reversion = 0, sigma = 0', "either"),
        ('model = "hull_white", rate = 0.03, unit = "%", mean_reversion = 0, sigma = 0', "describes a file"),
    ],
)
def test_bad_interest_keys_are_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        INTEREST.validate_python(inline(keys))


def test_one_year_may_return_more_than_100_percent():
    settings = INTEREST.validate_python(inline('model = "permutation", returns = [0.1, 1.3, -0.4]'))
    assert settings.returns == [0.1, 1.3, -0.4]


def test_distribution_defaults():
    assert DistributionSettings().model_dump() == {
        "simulations": 100_000,
        "seed": 1,
        "levels": [0.5, 0.95, 0.995],
        "retentions": [],
        "methods": None,
        "simulated_lives": 5000,
        "risk_adjustment_level": None,
        "assumptions": None,
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("levels = [99.5]", "Did you mean 0.995"),
        ("levels = [1]", "strictly between 0 and 1"),
        ("levels = [0.0]", "strictly between 0 and 1"),
        ("simulations = 10_000_001", "from 2 to 10,000,000"),
        ("simulations = 0", "from 2 to"),
        ('methods = ["Parker"]', 'Did you mean "parker"'),
        ("simulated_lives = 20_001", "20000"),
        ("seed = -1", "seed"),
        ("risk_adjustment_level = 75", "Did you mean 0.75"),
        ("assumptions.mortality_level = -0.04", r"mortality_level\n.* is negative"),
        ("assumptions.lapse_level = 20", "did you mean 0.2"),
        ("assumptions.catastrophe = { chance = 1.5, addition = 0.001 }", "catastrophe.chance"),
        ("assumptions.catastrophe = { chance = 0.1 }", "catastrophe.addition"),
        ("assumptions.mortality_trend = [-0.02]", "is negative"),
        ('assumptions.mortality_trend = ["0.01 * t"]', 'of age alone, so it cannot read "t"'),
        ('assumptions.mortality_trend = ["1 / (age - 60)"]', "no value at age 60"),
        ('assumptions.mortality_trend = ["0.02 * age ^ 2"]', "for a power"),
        ("assumptions.trend_years = 40", "behind a mortality_trend"),
    ],
)
def test_bad_distribution_keys_are_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        DistributionSettings.model_validate(inline(keys))
