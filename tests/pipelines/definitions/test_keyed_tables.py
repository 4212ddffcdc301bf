"""Keyed tables, from files as people save them."""

import gzip

import pandas as pd
import pytest

from schemas.errors import InputError
from tests.pipelines.definitions.defined import paying, run_with, valued
from tests.pipelines.readers.rate_files import workbook_of
from valuation.formulas.tables import MOST_ROWS, KeyedTable

LONG = "channel,year,rate\nbank,1,0.125\nbank,3,0.25\nbroker,1,0.5\nbroker,3,0.75\n"
CELLS = [
    ["channel", "year", "rate"],
    ["bank", 1, 0.125],
    ["bank", 3, 0.25],
    ["broker", 1, 0.5],
    ["broker", 3, 0.75],
]
GRID = [["channel", 1, 3], ["bank", 0.125, 0.25], ["broker", 0.5, 0.75]]
CONTINENTAL = LONG.replace(",", ";").replace(".", ",")
WANTED = [("bank", 1), ("bank", 2), ("Bank", 9), ("broker", 2), ("broker", 3)]


def looked_up(folder, name, content, wanted=WANTED, call="rates(channel, year)", **keys):
    """The value for each of `wanted`, or None where the policy is rejected."""
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    table = {"path": name, "keys": ["channel", "year"], "match": {"year": "step"}} | keys
    rows = [{"channel": channel, "year": year} for channel, year in wanted]
    found = valued(folder, run_with(paying(call), tables={"rates": table}), *rows)
    reserves = dict(zip(found.policies["policy_id"], found.policies["reserve"], strict=True))
    return [reserves.get(chr(ord("A") + index)) for index in range(len(rows))]


SAVED = {
    "plain.csv": LONG,
    "excel.csv": "\ufeff" + LONG.replace("\n", "\r\n"),
    "continental.csv": CONTINENTAL,
    "declared.csv": "sep=;\n" + CONTINENTAL,
    "quoted.csv": "\n".join(",".join(f'"{cell}"' for cell in row.split(";")) for row in CONTINENTAL.split()),
    "unicode.txt": LONG.replace(",", "\t").encode("utf-16"),
    "packed.csv.gz": gzip.compress(LONG.encode()),
    "titled.csv": "Lapse rates,,\nAgreed in May,,\n,,\n" + LONG + ",,\n",
    "spaced.csv": " Channel , YEAR , Rate \n BROKER ,3.0,0.75\nBank,3,0.25\n\nbank,01,0.125\nbroker,1,0.5\n",
    "percent.csv": "channel,year,rate\nbank,1,12.5%\nbank,3,25%\nbroker,1,50%\nbroker,3,75%\n",
    "noted.csv": "rate,source,year,channel\n0.125,study,1,bank\n0.25,,3,bank\n0.5,guess,1,broker\n0.75,,3,broker\n",
    "grid.csv": "channel,1,3\nbank,0.125,0.25\nbroker,0.5,0.75\n",
    "continental_grid.csv": "Lapses;;\nchannel / year;1;3\nbank;0,125;0,25\nbroker;0,5;0,75\n",
    "long.xlsx": workbook_of({"Notes": [["Read me"]], "Rates": [["Lapse rates"], [], *CELLS]}),
    "indented.xlsx": workbook_of({"Rates": [[], *([None, *row] for row in CELLS)]}),
    "grid.xlsx": workbook_of({"Rates": [["Lapse rates"], [None, "Policy year"], *GRID]}),
    "rates.parquet": pd.DataFrame(CELLS[1:], columns=CELLS[0]).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_a_table_gives_its_rates(tmp_path, name):
    assert looked_up(tmp_path, name, SAVED[name]) == [0.125, 0.125, 0.25, 0.5, 0.75]


def test_a_heading_in_per_cent_needs_its_unit(tmp_path):
    (tmp_path / "rates.csv").write_text("age,Lapses (%)\n40,0.5\n")
    table = {"path": "rates.csv", "keys": ["age"]}
    for unit, rate, warnings in (
        ({}, 0.5, 1),
        ({"unit": "percent"}, 0.005, 0),
        ({"unit": "decimal"}, 0.5, 0),
    ):
        found = valued(tmp_path, run_with(paying("rates(issue_age)"), tables={"rates": table | unit}))
        assert found.policies["reserve"].tolist() == [rate]
        assert sum("Lapses (%)" in warning for warning in found.summary["warnings"]) == warnings


def test_a_table_has_a_limit_on_its_rows():
    column = [0.0] * (MOST_ROWS + 1)
    with pytest.raises(ValueError, match="from 1 to 1,000,000"):
        KeyedTable({"key": column}, {"value": column}, {})


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    book = workbook_of({"Old": [CELLS[0], ["bank", 1, 9]], "New": GRID, "Newer": CELLS})
    with pytest.raises(InputError, match="Choose one with `sheet`"):
        looked_up(tmp_path, "rates.xlsx", book)
    assert looked_up(tmp_path, "rates.xlsx", book, [("bank", 1)], sheet="New") == [0.125]


@pytest.mark.parametrize(
    ("match", "expected"),
    [
        ("exact", [None, 0.125, None, 0.25, None, None]),
        ("step", [None, 0.125, 0.125, 0.25, 0.25, None]),
        ("linear", [0.125, 0.125, 0.21875, 0.25, 0.25, None]),
    ],
)
def test_each_match_at_and_past_the_ends(tmp_path, match, expected):
    wanted = [*(("bank", year) for year in (0, 1, 2.5, 3, 99)), ("direct", 1)]
    assert looked_up(tmp_path, "rates.csv", LONG, wanted, match={"year": match}) == expected


def test_a_text_key_goes_with_a_step_on_the_month(tmp_path):
    call = "rates(channel, year) + rates(channel, policy_year) + rates('broker', months_in_state)"
    assert looked_up(tmp_path, "rates.csv", LONG, [("bank", 1)], call) == [0.125 + 0.25 + 0.75]
    call = "rates(channel if month else 'broker', year)"
    assert looked_up(tmp_path, "rates.csv", LONG, [("bank", 1)], call) == [0.125]


@pytest.mark.parametrize("content", [LONG.replace("0.25", ""), "channel,1,3\nbank,0.125,\nbroker,0.5,0.75\n"])
def test_a_blank_cell_is_neither_zero_nor_the_row_before(tmp_path, content):
    assert looked_up(tmp_path, "rates.csv", content) == [0.125, 0.125, None, 0.5, 0.75]
    assert looked_up(tmp_path, "rates.csv", content, match={"year": "linear"}) == [
        0.125,
        None,
        None,
        0.625,
        0.75,
    ]


def test_codes_that_look_like_numbers_or_blanks_are_still_keys(tmp_path):
    content = "channel,year,rate\n01,1,0.125\nNA,1,0.25\n2,1,0.5\nY,1,0.75\n"
    wanted = [("01", 1), ("NA", 1), ("2", 1), ("y", 1)]
    assert looked_up(tmp_path, "rates.csv", content, wanted) == [0.125, 0.25, 0.5, 0.75]


@pytest.mark.parametrize("codes", [("Y", "N"), ("yes", "no"), (True, False), (1, 0)])
@pytest.mark.parametrize("keys", [("Y", "N"), ("TRUE", "FALSE"), (1, 0)])
def test_a_key_of_yes_and_no_is_found_or_the_policy_is_rejected(tmp_path, codes, keys):
    content = f"channel,year,rate\n{keys[0]},1,0.125\n{keys[1]},1,0.25\n"
    found = looked_up(tmp_path, "rates.csv", content, [(code, 1) for code in codes])
    is_alike = keys == (1, 0) or str(codes[0]).upper() == keys[0]
    assert found == [0.125, 0.25] or (found == [None, None] and not is_alike)


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (LONG + "BANK,3.0,0.3\n", "same keys: channel = 'BANK', year = 3"),
        ("channel,1,1\nbank,0.1,0.2\n", "same keys"),
        (LONG + ",5,0.3\n", "row 6: channel is blank"),
        (LONG + "Source: our study\n", "row 6: year is blank"),
        (LONG + "bank,5+,0.3\n", "5+"),
        (LONG + "bank,5,high\n", "row 6, column C"),
        (LONG.replace("year", "yeer"), 'no column "year"'),
        (LONG.replace("channel", "chanel"), 'no column "channel"'),
        ("channel,year,rate\n", "rates.csv"),
        ("channel,year\nbank,1\n", "rates.csv"),
        ("channel,year,rate,rate\nbank,1,0.1,0.2\n", "heading of its own"),
        ("", "rates.csv"),
        (None, "rates.csv"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(tmp_path, content, says):
    with pytest.raises(InputError) as raised:
        looked_up(tmp_path, "rates.csv", content)
    assert "rates.csv" in str(raised.value)
    assert says in str(raised.value)


def test_a_table_whose_decimal_mark_is_in_doubt_asks_for_it(tmp_path):
    content = "channel;year;rate\nbank;1;1.250\n"
    with pytest.raises(InputError, match=r'tables\.rates: .*decimal = ","'):
        looked_up(tmp_path, "rates.csv", content)
    assert looked_up(tmp_path, "rates.csv", content, [("bank", 1)], decimal=",") == [1250]


@pytest.mark.parametrize(
    ("cell", "keys", "value", "warnings"),
    [
        ("5", {}, 5, 1),
        ("5%", {}, 0.05, 0),
        ("5", {"unit": "percent"}, 0.05, 0),
        ("5", {"unit": "decimal"}, 5, 0),
    ],
)
def test_a_unit_that_only_the_heading_names_gets_a_warning(tmp_path, cell, keys, value, warnings):
    (tmp_path / "rates.csv").write_text(f"age,Rate (%)\n40,{cell}\n")
    tables = {"rates": {"path": "rates.csv", "keys": ["age"]} | keys}
    found = valued(tmp_path, run_with(paying("rates(issue_age)"), tables=tables))
    assert found.policies["reserve"].tolist() == [value]
    assert sum('Set unit = "percent"' in each for each in found.summary["warnings"]) == warnings


@pytest.mark.parametrize(("cell", "warnings"), [(0.12, 1), (12, 0)])
def test_a_workbooks_percentages_divided_again_get_a_warning(tmp_path, cell, warnings):
    (tmp_path / "rates.xlsx").write_bytes(workbook_of({"Rates": [["age", "rate"], [40, cell]]}))
    tables = {"rates": {"path": "rates.xlsx", "keys": ["age"], "unit": "percent"}}
    found = valued(tmp_path, run_with(paying("rates(issue_age)"), tables=tables))
    assert sum("decimals already" in each for each in found.summary["warnings"]) == warnings
