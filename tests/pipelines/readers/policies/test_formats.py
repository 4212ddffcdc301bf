"""Numbers and dates are settled for a whole column, whatever the partitions."""

import pytest

from schemas.errors import InputError
from tests.pipelines.readers.policies.reading import read, write


def column(folder, name, values, delimiter="|", **settings):
    lines = [f"policy_id{delimiter}{name}", *(f"{n}{delimiter}{value}" for n, value in enumerate(values))]
    path = write(folder, "\n".join(lines))
    found = read(path, **settings)
    if len(values) < 10:
        parted = read(path, partition_rows=1, **settings)
        assert (parted.columns, parted.problems) == (found.columns, found.problems)
    return found.columns[name], [value for _, _, value in found.problems]


@pytest.mark.parametrize(
    "values",
    [
        ["2020-02-01", "1999-12-25"],
        ["2020-02-01T00:00:00Z", "1999-12-25 13:45:00.000"],
        ["01/02/2020", "25/12/1999"],
        ["2/1/2020 12:00 AM", "12/25/1999"],
        ["01.02.20", "25.12.99"],
        ["20200201", "19991225"],
        ["1022020", "25121999"],
        ["43862", "36519.5"],
        ["01-Feb-20", "25DEC1999:00:00:00"],
        ["February 1, 2020", "25. Dezember 1999"],
    ],
)
def test_date_forms(tmp_path, values):
    assert column(tmp_path, "issue_date", values) == (["2020-02-01", "1999-12-25"], [])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["01/02/2020", "03/04/2020"], "day or the month first"),
        (["01/02/2020", "25/04/2020", "04/25/2020"], "has the day first, but"),
        (["01/02/2020"] * 50 + ["01/13/2020"], "day or the month first"),
        (["15/03/20"], "could be first or last"),
    ],
)
def test_ambiguous_dates_ask(tmp_path, values, cause):
    with pytest.raises(InputError, match=f'issue_date: .*{cause}.* date_format = "%d/%m/'):
        column(tmp_path, "issue_date", values)


@pytest.mark.parametrize(
    ("form", "text", "day"),
    [
        ("%d/%m/%Y", "01/02/2020", "2020-02-01"),
        ("MM/DD/YYYY", "01/02/2020", "2020-01-02"),
        ("%d/%m/%Y", "2020-02-01", "2020-02-01"),
        ("%d/%m/%Y", "02/25/2020", None),
        ("%Y-%d-%m", "2020-01-02", "2020-02-01"),
        ("%Y%m", "202002", "2020-02-01"),
        ("%Y%m%d", "202013", None),
        ("%d%m%y", "10260", "1960-02-01"),
    ],
)
def test_date_format(tmp_path, form, text, day):
    assert column(tmp_path, "issue_date", [text], date_format=form) == ([day], [] if day else [text])


@pytest.mark.parametrize("values", [["1975", "1980"], ["150370", "10170", "250580"], ["2020-02-30", "soon"]])
def test_what_is_not_a_date(tmp_path, values):
    assert column(tmp_path, "date_of_birth", values) == ([None] * len(values), values)


def test_one_date_column_settles_another_and_the_century_of_birth(tmp_path):
    found = read(write(tmp_path, "policy_id,dob,issue_date\n1,15/03/45,01/02/05\n2,16/03/04,01/03/05\n"))
    assert found.columns["date_of_birth"] == ["1945-03-15", "2004-03-16"]
    assert found.columns["issue_date"] == ["2005-02-01", "2005-03-01"]
    assert "issue_date: day first, two-digit years" in found.notes


def test_dates_that_excel_half_converted_are_warned_of(tmp_path):
    found = read(write(tmp_path, "policy_id,issue_date\n1,2020-01-02\n2,25/03/2020\n"))
    assert "swapped" in found.survey.warnings[0]


def test_the_last_partition_settles_the_first(tmp_path):
    assert column(tmp_path, "sum_assured", ["250.000", "7", "12,5"], ";") == ([250000, 7, 12.5], [])


def test_proof_far_below_the_first_rows_counts(tmp_path):
    values, problems = column(tmp_path, "sum_assured", ["7"] * 1500 + ["250.000", "12,5"], ";")
    assert (values[-2:], problems) == ([250000, 12.5], [])


def test_a_late_stray_in_a_clean_file_is_rejected(tmp_path):
    assert column(tmp_path, "sum_assured", ["7.5"] * 1500 + ['"12,5"'], ",")[1] == ["12,5"]
    assert column(tmp_path, "issue_date", ["2020-01-02"] * 1500 + ["01/02/2020"], ",")[1] == ["01/02/2020"]


def test_an_ambiguous_mark_asks_except_between_commas(tmp_path):
    with pytest.raises(InputError, match=r'"250\.000" could be.*decimal = ","'):
        column(tmp_path, "sum_assured", ["250.000"], ";")
    assert column(tmp_path, "sum_assured", ["250.000"], ";", decimal=",")[0] == [250000]
    assert column(tmp_path, "sum_assured", ['"250,000"'], ",")[0] == [250000]


def test_words_are_not_numbers_and_nothing_is_rounded(tmp_path):
    values = ["1.9", "inf", "-nan", "NA", "5%", "#N/A"]
    assert column(tmp_path, "term", values, ",") == ([1.9, *[None] * 5], ["inf", "-nan", "5%", "#N/A"])
    assert column(tmp_path, "mortality_factor", ["150%"], ",") == ([1.5], [])


def test_each_file_keeps_the_format_that_it_proves(tmp_path):
    write(tmp_path, "policy_id;count;issue_date\n1;1,5;25/01/2020\n2;1.000;02/01/2020\n", "de.csv")
    write(tmp_path, "policy_id,count,issue_date\n3,1.5,01/25/2020\n4,1.000,02/01/2020\n", "us.csv")
    found = read(tmp_path)
    assert found.columns["count"] == [1.5, 1000, 1.5, 1]
    assert found.columns["issue_date"] == ["2020-01-25", "2020-01-02", "2020-01-25", "2020-02-01"]
