import pytest

from pipelines.command.starting.catalogue import describe_table, search_tables
from pipelines.readers.tables import load_soa_table, load_table
from schemas.settings.sources import TableOptions
from tests.pipelines.readers.rate_files import text_of


def test_search_puts_the_exact_name_or_number_first():
    assert search_tables("am92")[0][:3] == (2360, "AM92", "Insured Lives Mortality")
    assert search_tables("soa:3287")[0].id == 3287


def test_search_needs_every_word_and_male_is_not_female():
    found = [entry.id for entry in search_tables("2017 loaded cso composite male ANB")]
    assert 3287 in found
    assert 3288 not in found


def test_a_shown_table_is_a_plain_table_file(tmp_path):
    shown = describe_table("soa:2360")
    assert shown.headings == ["age", "select_1", "select_2", "qx"]
    assert shown.rows[40 - 17][:3] == [40, 0.000788, 0.000962]
    assert any("attained age" in note for note in shown.notes)
    path = tmp_path / "am92.csv"
    path.write_text(text_of([shown.headings, *shown.rows]))
    assert load_table(path).rates(40).tolist() == load_soa_table(2360).rates(40).tolist()


def test_a_scale_is_shown_by_year(tmp_path):
    shown = describe_table("soa:3135")
    assert (shown.headings[1], shown.headings[-1], shown.rows[0][0]) == ("1951", "2030", 20)
    path = tmp_path / "scale.csv"
    path.write_text("age,rate\n60,1.5\n61,-1\n")
    assert describe_table(path, TableOptions(unit="percent"), scale=True).rows == [[60, 0.015], [61, -0.01]]


@pytest.mark.parametrize(("source", "warning"), [("soa:1926", "not of mortality"), ("soa:750", "by age")])
def test_a_lapse_table_is_shown_with_a_warning(source, warning):
    shown = describe_table(source)
    assert shown.rows
    assert warning in shown.warnings[0]
