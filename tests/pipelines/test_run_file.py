from datetime import date

import pytest

from pipelines.inputs.run import load_run
from schemas import InputError
from tests.runs import write_run

TERM = '[products.T]\ntype = "term"\n'


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"interest": 'model = "flat"\nrate = 4'},
            r"interest\.rate: 4 would be 400% a year.*did you mean 0\.04\?",
        ),
        ({"interest": 'model = "flat"\nrate = "4%"'}, r'interest\.rate: "4%" should be a number'),
        ({"interest": 'model = "flat"\nrate = nan'}, r"interest\.rate: nan should be a finite number"),
        ({"interest": 'model = "flat"'}, r"interest\.rate is missing"),
        ({"interest": 'model = "flat"\nrate = 4%'}, r"not valid TOML.*line 8.*rate = 4%"),
        ({"interest": 'model = "curve"\npath = "none.csv"'}, r"interest: .*none\.csv does not exist"),
        (
            {"more": TERM + "lapse_rate = [0.1]"},
            r'products\.T: unknown key "lapse_rate"\. Did you mean "lapse_rates"',
        ),
        ({"more": TERM + "lapse_rates = [0.1, 5]"}, r"lapse_rates\[2\]: 5 would be 500%.*0\.05"),
        ({"more": TERM + "expenses = { maintenence = 5 }"}, r'T\.expenses: .*Did you mean "maintenance"'),
        ({"more": TERM + 'death_timing = "end_of_yaer"'}, r'Did you mean "end_of_year"'),
        ({"more": TERM + 'benefit = "mortgage"'}, r"needs mortgage_rate"),
        ({"more": TERM + "premium_frequency = 3"}, r"premium_frequency: 3 is not 0, 1, 2, 4 or 12"),
        ({"more": TERM + "survivor_share = 0.5"}, r"survivor_share is for annuities"),
        (
            {"more": TERM + "decrements.illness = { benefit = 1 }"},
            r"decrements\.illness: .*needs its own rates",
        ),
        (
            {"more": TERM + 'decrements.illness = { benefit = 1, table = "x.csv" }'},
            r"illness.*x\.csv does not exist",
        ),
        ({"more": TERM + '[products.t]\ntype = "term"'}, r"differ only in case"),
        (
            {"more": '[products.W]\ntype = "whole_life"\nbenefit = "decreasing"'},
            r"products\.W: .*needs a term",
        ),
        ({"more": "[products.T]"}, r"products\.T\.type is missing"),
        ({"more": "[distributon]"}, r'Did you mean "distribution"'),
        ({"more": '[distribution]\nmethods = ["parker"]'}, r"parker needs a Gaussian"),
        ({"more": "[stresses.up]\nmortality = 115"}, r"stresses\.up\.mortality: .*1\.15"),
        ({"table": '"soa:99999"'}, r"mortality\.tables\[1\]: There is no table soa:99999"),
        ({"table": "3287"}, r'Give "soa:3287"'),
        ({"table": '{ law = "makeham", a = 0.1 }'}, r"takes exactly these keys: a, b, c"),
        ({"table": '{ law = "gompertz", b = -1, c = 1.1 }'}, r"b is -1, and must be above 0"),
        ({"reading": "defaults.x = [1]"}, r"^valuation.toml: policies\.defaults\.x: give one value[^\n]*$"),
        ({"reading": "defaults.x = 2026-12-31T10:00:00"}, r"defaults\.x: give one value"),
        ({"reading": "values.x.a = nan"}, r"values\.x\.a: give one value"),
        ({"table": None}, r"mortality is missing"),
        ({"date": "2026-12-15"}, r"2026-12-15 is not the end of a month"),
        ({"date": "2026-12-31\nformat = 99"}, r"from a later Makeham"),
    ],
)
def test_a_bad_run_file_gets_its_place_and_remedy(tmp_path, parts, message):
    with pytest.raises(InputError, match=message):
        load_run(write_run(tmp_path, **parts))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (TERM + 'benefit = "decreasing"', "sum_assured_at"),
        ('[products.E]\ntype = "endowment"\nlapse_rates = [0.1]', "no surrender value"),
        ('[products.E]\ntype = "endowment"\nsurrender_values = [0, 2, 4]', "write 0.1 for 10%"),
        ("[stresses.up]\nmortality = 0.15", "or 1.15 for a rise"),
        ("[stresses.down]\nrecovery = 0.2", "write 0.8 for a fall of 20%"),
        ("[stresses.up]\ndecrements = 0.25\nlapse = 0.5", "decrements = 0.25 is a cut of 75%"),
        ("[stresses.up]\ninterest_shift = 0.5", "interest_shift is 50%"),
        (TERM + "benefit_growth = 0.02", "benefit_growth has no effect"),
        ('[[mortality.tables]]\ntable = "soa:3287"', "never used"),
    ],
)
def test_a_doubtful_setting_is_warned_of(tmp_path, more, words):
    (warning,) = load_run(write_run(tmp_path, more=more)).warnings
    assert words in warning


def test_a_table_that_ends_below_one_is_closed_with_a_warning(tmp_path):
    (tmp_path / "t.csv").write_text("age,qx\n60,0.1\n61,0.2\n62,0.3\n")
    run = load_run(write_run(tmp_path, table='"t.csv"\nmultiplier = 0.5'))
    assert any("a rate of 1 is taken at age 63" in warning for warning in run.warnings)
    assert run.basis.tables[0].rates(60).tolist() == [0.05, 0.1, 0.15, 1]


def test_the_first_of_a_month_is_the_close_of_the_day_before_and_fills_paths(tmp_path):
    run = load_run(write_run(tmp_path), "2028-03-01")
    assert run.settings.valuation_date == date(2028, 2, 29)
    assert run.file.locate("{year}/{valuation_date}.csv") == str(tmp_path / "2028" / "2028-02-29.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "path", [r'"tables\new.csv"', r'"tables\\new.csv"', r"'tables\new.csv'", r'".\tables\new.csv"']
)
def test_a_run_file_from_notepad_works(tmp_path, encoding, path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "new.csv").write_text("age,qx\n60,0.25\n61,0.5\n62,1\n")
    run_file = write_run(tmp_path, table=path, more="# £ and é")
    run_file.write_bytes(run_file.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_run(run_file).basis.tables[0].rates(60).tolist() == [0.25, 0.5, 1]
