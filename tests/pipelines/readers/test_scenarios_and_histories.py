from math import exp

import pytest
from numpy.testing import assert_allclose

from pipelines.readers.history import read_rate_history
from pipelines.readers.scenarios import read_scenarios
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions, ScenarioOptions
from tests.pipelines.readers.rate_files import as_bytes, workbook_of

PLAIN = "scenario,weight,1,2\nup,0.25,0.05,0.06\ndown,0.75,0,-0.01\n"


def scenarios_of(content, **options):
    return read_scenarios(as_bytes(content), "scenarios.csv", ScenarioOptions(**options))


def history_of(content, **options):
    return read_rate_history(as_bytes(content), "history.csv", CurveOptions(**options))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PLAIN, {}),
        ("Our scenarios\n\n" + PLAIN + "Total,1,0.05,0.05\nSource: the economist\n", {}),
        ("Szenario;Weight;1;2;\nup;25%;0,05;0,06;\n;;;;\ndown;75%;0;-0,01;\n".encode("utf-16"), {}),
        ("Year 2,Year 1,Probability,Scenario\n6%,5%,1,up\n-1%,0,3,down\n", {}),
        (",scenario,weight,1.0,2.0e0\n0,up,1,5,6\n1,down,3,0,-1\n", {"unit": "percent"}),
        (workbook_of({"Notes": [["Read me"]], "Set": [line.split(",") for line in PLAIN.split()]}), {}),
    ],
    ids=range(6),
)
def test_every_layout_gives_the_same_scenarios(content, options):
    found = scenarios_of(content, **options)
    assert (found.names, found.weights.tolist(), found.warnings) == (["up", "down"], [0.25, 0.75], [])
    assert_allclose(found.rates, [[0.05, 0.06], [0, -0.01]])


def test_scenarios_without_weights_are_equally_likely_and_keep_their_names():
    found = scenarios_of(workbook_of({"Set": [["scenario", 1], [0, 0], ["007", 0.1]]}))
    assert (found.names, found.weights.tolist()) == (["0", "007"], [0.5, 0.5])


def test_returns_that_could_be_percentages_are_flagged():
    assert "near 50%" in scenarios_of("scenario,1,2\nup,0.5,0.5\n").warnings[0]
    assert not scenarios_of("scenario,1,2\nup,0.5,0.5\n", unit="decimal").warnings


def test_a_scenario_that_stops_early_keeps_its_last_rate_with_a_warning():
    found = scenarios_of("scenario,1,2,3\na,0.01,0.02,0.03\nb,0.04,0.05,\n")
    assert found.rates[1].tolist() == [0.04, 0.05, 0.05]
    assert '"b") stops at year 2 of 3' in found.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("term,rate\n1,0.03\n", "no heading row"),
        ("scenario,1,2\n", "no scenarios"),
        (PLAIN.replace("0.25", "-0.25"), '"up".*weight -0.25 is negative'),
        (PLAIN.replace("0.25", ""), '"up".*weight is blank'),
        ("scenario,weight,1\nup,0,0.05\n", "add up to 0"),
        (PLAIN.replace("-0.01", "-1"), '"down".*year 2: the rate -1 is -100% or below'),
        (PLAIN.replace("0.05", ""), '"up".*no rate for year 1'),
        (PLAIN.replace("0.06", "x"), '"up".*year 2: "x" is not a number'),
        (PLAIN + "flat,,,\n", '"flat".*no rate for year 1'),
        (PLAIN.replace("down", "up"), '"up" is also in row 2'),
        (PLAIN.replace("weight", "wieght"), 'Did you mean "weight"'),
        (PLAIN.replace("1,2", "0,1"), "headed 0, 1"),
        ("scenario,1,2\nup,5,6\ndown,0.2,0.1\n", 'unit = "percent"'),
    ],
)
def test_faulty_scenarios_are_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        scenarios_of(content)


@pytest.mark.parametrize(
    ("keys", "step"),
    [
        (["year", 2020, 2021, 2022], 1),
        (["date", "2020-01-31", "2020-02-29", "2020-03-31"], 1 / 12),
        (["date", "31/03/2020", "30/06/2020", "30/09/2020"], 1 / 4),
        (["date", 43861, 43890, 43921], 1 / 12),
        (["period", "2020-11", "2020-12", "2021-01"], 1 / 12),
        (["quarter", "2020Q4", "2021Q1", "2021Q2"], 1 / 4),
        (["month", 1, 2, 3], 1 / 12),
        (["date", "2026-10-01", "2026-10-02", "2026-10-05"], 2 / 365.25),
    ],
)
def test_a_history_is_put_in_time_order_with_its_step(keys, step):
    heading, first, second, third = keys
    history = history_of(f"{heading},rate\n{third},0.03\n{second},0.02\n{first},0.01\n")
    assert (history.rates.tolist(), history.step_years) == ([0.01, 0.02, 0.03], pytest.approx(step))


def test_a_lone_column_is_yearly():
    history = history_of("rate\n1\n2\n3\n", unit="percent", compounding="continuous")
    assert history.step_years == 1
    assert_allclose(history.rates, [exp(0.01) - 1, exp(0.02) - 1, exp(0.03) - 1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2020,0.01\n2021,0.01\n2022,\n2023,0.01\n2024,0.01\n", "from 2021 to 2023"),
        ("2020,0.01\n2021,0.01\n2021,0.01\n2022,0.01\n", "2021 is also in row 3"),
        ("2020,0.01\n2021,0.01\n", "at least 3"),
        ("2020,1.5\n2021,2\n2022,3\n", "unit"),
    ],
)
def test_a_faulty_history_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        history_of("year,rate\n" + rows)
