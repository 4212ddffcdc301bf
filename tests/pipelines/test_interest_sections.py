import math
import tomllib

import numpy as np
import pytest
from pydantic import TypeAdapter

from pipelines.command.starting.fit import fit_section
from pipelines.inputs.interest import build_interest, check_horizon
from schemas.errors import InputError, MissingInputError
from schemas.settings.interest import InterestSettings

FILES = {
    "curve.csv": b"term,rate\n1,2\n2,3\n",
    "scenarios.csv": b"scenario,weight,1,2\nlow,3,0.01,0.02\nhigh,1,0.05,0.06\n",
}


def build(horizon=60, **keys):
    settings = TypeAdapter(InterestSettings).validate_python(keys)
    basis = build_interest(settings, FILES.__getitem__, "[pricing]")
    basis.warnings.extend(check_horizon(basis.model, horizon, "[pricing]"))
    return basis


@pytest.mark.parametrize(
    ("keys", "two_years"),
    [
        ({"model": "flat", "rate": 0}, 1),
        ({"model": "yearly", "rates": [0.01, 0.02]}, 1 / 1.01 / 1.02),
        ({"model": "curve", "path": "curve.csv", "unit": "percent"}, 1.03**-2),
        ({"model": "scenarios", "path": "scenarios.csv"}, 0.75 / 1.01 / 1.02 + 0.25 / 1.05 / 1.06),
        ({"model": "permutation", "returns": [0.1, -0.05]}, 1 / 1.1 / 0.95),
        ({"model": "normal", "mu": [0.02, 0.04], "sigma": 0.1}, math.exp(-0.05)),
        ({"model": "arima", "mean": 0.04, "sigma": 0, "ar": 0.5, "history": [0.08]}, math.exp(-0.11)),
        (
            {"model": "ornstein_uhlenbeck", "mean": 0.04, "initial": 0.06, "mean_reversion": 0.5, "sigma": 0},
            math.exp(-0.08 - 0.04 * (1 - math.exp(-1))),
        ),
        ({"model": "hull_white", "rate": 0.0, "mean_reversion": 0, "sigma": 0.01}, 1),
        (
            {"model": "hull_white", "path": "curve.csv", "unit": "%", "mean_reversion": 0.1, "sigma": 0.01},
            1.03**-2,
        ),
    ],
)
def test_each_section_builds_its_model(keys, two_years):
    basis = build(**keys)
    assert basis.model.expected_discount(2) == pytest.approx(two_years, rel=1e-12)
    assert basis.scenario_names == (["low", "high"] if keys["model"] == "scenarios" else [])
    assert bool(basis.notes) == ("path" in keys)
    assert basis.warnings == []


def test_overflow_depends_on_the_horizon_and_names_the_section():
    keys = {"model": "hull_white", "rate": 0.03, "mean_reversion": 0, "sigma": 0.05}
    assert build(horizon=30, **keys).warnings == []
    with pytest.raises(InputError, match=r"^\[pricing\]: .* overflow within 100 years"):
        build(horizon=100, **keys)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"model": "permutation", "returns": [0.1, 1.5, 0.0]}, "150%"),
        ({"model": "hull_white", "rate": 0.03, "mean_reversion": 1, "sigma": 0.8}, "did you mean 0.008"),
        ({"model": "arima", "mean": 0.04, "sigma": 0.01, "ar": [0.5]}, "0 of the 1 past forces"),
        ({"model": "arima", "mean": 0.04, "sigma": 1e-4, "ar": [1.01], "history": [0.04]}, "without limit"),
        ({"model": "normal", "mu": 0.03, "sigma": 0.3}, "negative rates dominate"),
    ],
)
def test_likely_slips_warn(keys, warning):
    [found] = build(**keys).warnings
    assert found.startswith("[pricing]: ")
    assert warning in found


@pytest.fixture
def history(tmp_path):
    def write(forces):
        rows = [f"{2000 + year},{math.expm1(force):.12f}\n" for year, force in enumerate(forces)]
        path = tmp_path / "rates [old].csv"
        path.write_text("year,rate\n" + "".join(rows))
        return str(path)

    return write


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        # Worked by hand: the slope on the previous force is 19/27, and the residual variance 19/27 %².
        ("normal", {"mu": 0.032, "sigma": math.sqrt(2.7e-4)}),
        ("arima", {"mean": 0.06125, "ar": [19 / 27], "history": [0.05], "sigma": math.sqrt(19 / 27) / 100}),
        ("ornstein-uhlenbeck", {"mean": 0.06125, "initial": 0.05, "mean_reversion": math.log(27 / 19)}),
    ],
)
def test_a_fitted_section_can_be_pasted_into_a_run_file(history, model, expected):
    text = fit_section(history([0.01, 0.02, 0.04, 0.04, 0.05]), model, sheet=None)
    keys = tomllib.loads(text)["interest"]
    for key, value in expected.items():
        assert keys[key] == pytest.approx(value)
    assert build(**keys).model.is_random
    assert "# Warning: 5 years of history" in text


def test_normal_warns_of_a_persistent_history(history):
    assert "understates" in fit_section(history(0.04 + 0.02 * np.sin(np.arange(30) / 4)), "normal")


def test_the_step_can_be_given(history):
    text = fit_section(history([0.01, 0.02, 0.04, 0.04, 0.05]), "normal", step_years=0.25)
    assert tomllib.loads(text)["interest"]["sigma"] == pytest.approx(math.sqrt(2.7e-4) / 2)


def test_a_fit_that_cannot_be_made_says_why(history, tmp_path):
    rising = history([0.01, 0.02, 0.04, 0.08])
    with pytest.raises(InputError, match=r"csv: The history doesn't revert"):
        fit_section(rising, "ar1")
    with pytest.raises(InputError, match="The models are: normal, ar1"):
        fit_section(rising, "hull_white")
    with pytest.raises(InputError, match='unit: "pounds" is not one of'):
        fit_section(rising, "normal", unit="pounds")
    with pytest.raises(MissingInputError, match="does not exist"):
        fit_section(str(tmp_path / "absent.csv"), "normal")
    with pytest.raises(InputError, match="can't be read"):
        fit_section(str(tmp_path), "normal")
