"""`makeham fit` on deaths and exposures."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pipelines import fit_mortality
from pipelines.command.app import app
from schemas.errors import InputError
from tests.runs import printed, value_directly, write_run
from tests.valuation.mortality.test_trends import AGES, CBD, INDEX, LEE_CARTER, LOADING, YEARS
from tests.viewers import chromium, open_page
from valuation.formulas.syntax import parse

POLICY = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\n"
POLICY += "A,pure_endowment,70,0,10,1000,0\n"


def long_table(logs=LEE_CARTER):
    cells = {"year": np.tile(YEARS, 30), "age": np.repeat(AGES, 30)}
    return pd.DataFrame(cells | {"deaths": 1e5 * np.exp(logs).ravel(), "central_exposure": 1e5})


def saved(folder, table):
    table.to_csv(folder / "deaths.csv", index=False)
    return folder / "deaths.csv"


def database_files(folder, country="Utopia", table=None):
    """As the Human Mortality Database writes them. Women die at half the men's rate."""
    for name, title, column in (
        ("Deaths", "Utopia, Deaths", "deaths"),
        ("Exposures", f"{country}, Exposure to risk", "central_exposure"),
    ):
        lines = [
            f"{title} (period 1x1), \tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)",
            "",
            "  Year          Age             Female            Male           Total",
        ]
        for year, rows in (long_table() if table is None else table).groupby("year"):
            for age, male in zip(rows.age, rows[column], strict=True):
                female = male / 2 if column == "deaths" else male
                lines.append(f"  {year}{age:>12}{female:21.2f}{male:16.2f}{female + male:16.2f}")
            lines.append(f"  {year}{'90+':>13}{'.':>20}{0:16.2f}{0:16.2f}")
        (folder / f"{name}_1x1.txt").write_text("\n".join(lines) + "\n")
    return folder / "Deaths_1x1.txt"


@pytest.fixture(scope="module", params=[("lee_carter", LEE_CARTER), ("cbd", CBD)], ids=["lee_carter", "cbd"])
def written(request, tmp_path_factory):
    (model, logs), folder = request.param, tmp_path_factory.mktemp("fit")
    sections = printed("fit", saved(folder, long_table(logs)), "--model", model, "--out", folder / "fit")
    return folder / "fit", sections, logs


def test_a_run_on_the_printed_sections_follows_the_drift(written, tmp_path):
    folder, sections, logs = written
    assert (folder / "sections.toml").read_text(encoding="utf-8") == sections
    path = write_run(tmp_path, POLICY, sections, table=None, date="2026-01-01")
    summary = value_directly(path, tmp_path / "out")
    drifts = (logs[:, -1] - logs[:, 0]) / 29
    forces = np.exp(logs[10:20, -1] + drifts[10:20] * (np.arange(2026, 2036) - 2019))
    assert summary["totals"]["reserve"] == pytest.approx(1000 * np.exp(-forces.sum()) / 1.05**10, rel=1e-9)
    assert summary["distribution"]["assumption_variance"] > 0
    assert summary["warnings"] == []


def assumptions_of(sections):
    return tomllib.loads(sections)["distribution"]["assumptions"]


def trend_of(sections, ages):
    formulas = assumptions_of(sections)["mortality_trend"]
    assert all(parse(formula) for formula in formulas)
    return np.array([[eval(formula, {"age": age}) for formula in formulas] for age in ages])


def test_the_trend_has_the_spread_of_the_yearly_steps(written):
    _, sections, logs = written
    forces = np.exp(logs[:, -1])
    spread = np.diff(logs).std(axis=1, ddof=1) * forces / np.expm1(forces)
    assert np.linalg.norm(trend_of(sections, AGES), axis=1) == pytest.approx(spread, rel=0.02)
    assert trend_of(sections, [20]) == pytest.approx(trend_of(sections, [60]))
    assert assumptions_of(sections)["trend_years"] == 29


def test_a_ragged_trend_over_every_age_still_fits_in_a_formula(shared, tmp_path):
    fit = fit_mortality(shared / "cases/longevity/ew_males_1961_2011.csv", "lee_carter", out=tmp_path)
    exact = fit.trend(range(120))
    found = trend_of((tmp_path / "sections.toml").read_text(encoding="utf-8"), range(120))
    assert found == pytest.approx(exact, abs=0.02 * exact.max())


@pytest.mark.slow
def test_the_page_draws_its_fans_and_residuals(written):
    with chromium() as browser:
        page, faults = open_page(browser, written[0] / "report.html")
        assert "Residuals by year of birth" in page.inner_text("body")
        assert page.locator(".chart").count() >= 9
        assert faults == []


def test_stmomos_figures_from_the_command(shared, tmp_path):
    path = shared / "cases/longevity/ew_males_1961_2011.csv"
    printed("fit", path, "--model", "lee-carter", "--ages", "55-89", "--out", tmp_path)
    found = json.loads((tmp_path / "fit.json").read_text())
    assert (found["deviance"], found["log_likelihood"]) == pytest.approx((11534.14, -15163.78), abs=0.005)
    assert (*found["drift"], *found["covariance"][0]) == pytest.approx((-0.6636039, 0.7417682))


@pytest.mark.parametrize(("sex", "share"), [("male", 1), ("F", 0.5), ("total", 0.75)])
def test_the_databases_two_files(tmp_path, sex, share):
    fit = fit_mortality(database_files(tmp_path), "lee_carter", sex=sex)
    assert fit.level == pytest.approx(-10.5 + 0.1 * AGES + np.log(share), abs=1e-4)
    assert fit.indices[0] == pytest.approx(INDEX, abs=1e-3)


def test_mistakes_with_the_databases_files(tmp_path):
    deaths, exposures = database_files(tmp_path, "Erewhon"), tmp_path / "Exposures_1x1.txt"
    for path, options, message in (
        (deaths, {}, "Say which, with --sex"),
        (deaths, {"sex": "male"}, "of one population"),
        (exposures, {"sex": "male", "exposures": deaths}, "deaths by calendar year are needed"),
    ):
        with pytest.raises(InputError, match=message):
            fit_mortality(path, "cbd", **options)
    exposures.unlink()
    with pytest.raises(InputError, match="--exposures"):
        fit_mortality(deaths, "cbd", sex="male")


def test_a_shuffled_workbook_of_both_sexes(tmp_path):
    table = pd.concat([long_table().assign(sex="F"), long_table(CBD).assign(sex="M")])
    table = table.rename(columns={"central_exposure": "Exposure"}).sample(frac=1, random_state=1)
    table.to_excel(tmp_path / "deaths.xlsx", index=False)
    fit = fit_mortality(tmp_path / "deaths.xlsx", "lee_carter", sex="female", out=tmp_path / "fit")
    assert fit.loadings[:, 0] == pytest.approx(LOADING)
    assert 'where = { sex = "F" }' in (tmp_path / "fit/sections.toml").read_text(encoding="utf-8")


def with_cell(column, value):
    return lambda table: table.assign(**{column: table[column].astype(object).mask(table.index == 35, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(35), "no deaths for age 61 in 1995.*--ages 62-89 or --years 1996-2019"),
        (lambda table: table[table.year != 2000], "no deaths for age 60 in 2000, nor in 29 more"),
        (with_cell("deaths", None), "no deaths for age 61 in 1995"),
        (with_cell("central_exposure", 0), "no exposure for age 61 in 1995"),
        (with_cell("deaths", -1), "row 37, deaths.*negative"),
        (with_cell("deaths", "many"), "row 37, deaths"),
        (with_cell("age", "60-64"), "row 37, age"),
        (with_cell("age", None), "row 37 has no age"),
        (with_cell("year", 1994), "age 61 in 1994 is also in row 36"),
        (lambda table: table.rename(columns={"central_exposure": "initial"}), "no column central_exposure"),
        (
            lambda table: table.assign(deaths=table.deaths * ((table.year > 1990) | (table.age > 88))),
            "converge",
        ),
    ],
)
def test_bad_data_is_refused_by_name(tmp_path, change, message):
    with pytest.raises(InputError, match=f"deaths.csv.*{message}"):
        fit_mortality(saved(tmp_path, change(long_table())), "cbd", out=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


def test_an_exceptional_last_year_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="far more than usual in 2019"):
        fit_mortality(saved(tmp_path, long_table(LEE_CARTER + 0.2 * (YEARS == 2019))), "lee_carter")


def test_only_an_earlier_fit_is_replaced_and_only_when_asked(tmp_path):
    path, table = saved(tmp_path, long_table()), tmp_path / "table.csv"
    table.write_text("mine")
    with pytest.raises(InputError, match=r"table\.csv already exists"):
        fit_mortality(path, "cbd", out=tmp_path, overwrite=True)
    assert table.read_text() == "mine"
    fit_mortality(path, "cbd", out=tmp_path / "fit")
    with pytest.raises(InputError, match="--overwrite"):
        fit_mortality(path, "lee_carter", out=tmp_path / "fit")
    fit_mortality(path, "lee_carter", out=tmp_path / "fit", overwrite=True)
    assert json.loads((tmp_path / "fit/fit.json").read_text())["model"] == "lee_carter"


@pytest.mark.parametrize(
    ("options", "message"),
    [("", "needs --out"), ("--out fit --ages old", "as in 55-89"), ("--unit percent", "a model of interest")],
)
def test_options_that_dont_fit(options, message):
    ended = CliRunner().invoke(app, ["fit", "deaths.csv", "--model", "cbd", *options.split()])
    assert ended.exit_code == 2
    assert message in ended.output
