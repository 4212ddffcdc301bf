import pytest

from pipelines.readers.tables import load_scale, load_soa_table, load_table, soa_bytes
from pipelines.readers.tabular import limits
from schemas.errors import InputError
from tests.pipelines.readers.rate_files import scale_of, table_of, xtbml_of

ULTIMATE = {41: 0.11, " 42 ": 0.12, 43: 0.13, 44: ""}
EXPORT = """Table Name:,"Ours – Male",
Table Identity:,99999,
Content Type:,Insured Lives Mortality,

Table # ,1,
Scaling Factor:,0,
"Row, Column (if applicable)->AxisName:",Age,Duration

Row\\Column,1,2
40,0.01,0.02
41,0.03,0.04

Table # ,2,
"Row, Column (if applicable)->AxisName:",Age,

Row\\Column,1,
42,0.12,
43,0.13,
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("first", [0, 1])
def test_select_rows_are_by_issue_age_wherever_durations_start(first, encoding):
    select = {40: {first: 0.01, first + 1: 0.02}, 41: {first: 0.03, first + 1: 0.04}}
    table = table_of(xtbml_of(select, ULTIMATE).encode(encoding)).table
    assert table.rates(40).tolist() == [0.01, 0.02, 0.12, 0.13]


def test_select_rows_can_be_declared_by_attained_age():
    select = {40: {1: 0.01, 2: 0.02}, 41: {1: 0.03, 2: 0.04}}
    assert table_of(xtbml_of(select, ULTIMATE), select_by="attained_age").table.rates(40)[1] == 0.04


def test_the_csv_export_reads_as_the_xml_does():
    table = table_of(EXPORT.encode("cp1252")).table
    assert (table.name, table.rates(40).tolist()) == ("Ours – Male", [0.01, 0.02, 0.12, 0.13])


def test_several_tables_are_listed_and_can_be_chosen():
    content = xtbml_of(ULTIMATE, {41: 0.5, 42: 1})
    with pytest.raises(InputError, match="part = 1: Group 1\n  part = 2: Group 2"):
        table_of(content)
    assert table_of(content, part=2).table.ultimate.tolist() == [0.5, 1]
    assert table_of(content, column="group 2").table.ultimate.tolist() == [0.5, 1]


def test_a_lapse_table_is_a_decrement_but_not_mortality():
    content = xtbml_of(ULTIMATE, content="Termination Voluntary")
    with pytest.raises(InputError, match="termination voluntary, not of mortality"):
        table_of(content)
    assert table_of(content, "decrement").table.last_age == 43
    with pytest.raises(InputError, match="not an improvement scale"):
        scale_of(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xtbml_of(ULTIMATE).replace("\n", '<!DOCTYPE XTbML [<!ENTITY a "0.1">]>'), "DOCTYPE"),
        (xtbml_of(ULTIMATE).replace("\n", '<!DOCTYPE XTbML SYSTEM "ours.dtd">').encode("utf-16"), "DOCTYPE"),
        (xtbml_of(ULTIMATE)[:-30], "well-formed"),
        (xtbml_of(ULTIMATE, scaling=3), "scaling factor of 3"),
        (xtbml_of({40: 0.1, 41: "nan"}), 'at 41: "nan" is not a number'),
        (xtbml_of({40: 0.1, "40.0": 0.2}), "at 40: there are two values"),
        (xtbml_of({40: 0.1, 41: "", 42: 0.1}), "no rate at age 41"),
        (xtbml_of({40: 0.1}).replace("<Axis>", "<Axis>" * 2000).replace("</Axis>", "</Axis>" * 2000), "axes"),
        ('<?xml version="1.0"?><Other/>', "no XTbML table"),
    ],
    ids=range(9),
)
def test_a_faulty_file_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        table_of(content)


def test_claim_costs_filed_as_incidence_are_no_decrement():
    with pytest.raises(InputError, match="claim costs"):
        table_of(soa_bytes(2595), "decrement")


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_XML_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        table_of(xtbml_of(ULTIMATE))


def test_am92_gives_its_published_select_assurance():
    """A[50] at 4% is 0.32868. Reading the rows by issue age would give 0.32851."""
    alive, assurance = 1.0, 0.0
    for year, rate in enumerate(load_soa_table(2360).rates(50), 1):
        assurance += alive * rate / 1.04**year
        alive *= 1 - rate
    assert assurance == pytest.approx(0.32868, abs=5e-6)


@pytest.mark.parametrize("number", [3601, 3602, 3603, 3604])
def test_ultimate_rates_filed_under_the_issue_age_are_moved(number):
    """The files' own comments end these tables at 105, and mortality does not leap when selection ends."""
    table = load_soa_table(number)
    assert table.last_age == 105
    assert 1 < table.rates(40)[15] / table.rates(40)[14] < 1.3


def test_survivors_are_used_only_after_a_misprint():
    with pytest.warns(UserWarning, match="misprint at age 9"):
        table = load_soa_table(2829)
    assert (table.first_age, table.ultimate[0]) == (10, pytest.approx(1 - 86946 / 88217))


def test_a_table_by_year_needs_its_year():
    with pytest.raises(InputError, match="year: 1971, 1972"):
        load_soa_table(1924)
    assert load_table("SOA:1924", year=1991).rates(60)[0] == 0.01229396


def test_a_scale_that_writes_falls_as_negative_is_turned_round():
    assert load_scale("soa:1441").rates[0, 0] == 0.03092


@pytest.mark.parametrize(("source", "message"), [("soa:9999999", "no table"), ("soa:AM92", "number")])
def test_an_unknown_identity_points_to_the_search(source, message):
    with pytest.raises(InputError, match=f"{message}.*makeham tables search"):
        load_table(source)
