import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pipelines.readers.tables import load_scale, load_table
from schemas.errors import InputError, MissingInputError
from tests.pipelines.readers.rate_files import scale_of, table_of, text_of, workbook_of

RATES = [0.002, 0.0025, 0.004]
PLAIN = "age,qx\n40,0.002\n41,0.0025\n42,0.004\n"
SEXES = "age,male,female\n40,0.002,0.001\n41,0.0025,0.0011\n42,0.004,0.0012\n"
STACKED = "Females\nage,qx\n40,0.001\n41,0.001\n42,0.001\n\nMales\n" + PLAIN
BY_YEAR = "Life tables, by age\n\n Year Age  mx   qx    lx   Lx\n" + "".join(
    f" {year} {age} 0.3 {rate * (year - 2019)} {900 - index} {800 - index}\n"
    for year in (2020, 2021)
    for index, (age, rate) in enumerate(zip(("40", "41", "42+"), RATES, strict=True))
)
SIDE_BY_SIDE = [
    ["National tables"],
    ["Females", None, None, None, "Males"],
    ["age", "mx", "qx", None, "age", "mx", "qx"],
    *([40 + index, 0.3, 0.1, None, 40 + index, 0.3, rate] for index, rate in enumerate(RATES)),
]

SAME_TABLE = {
    "plain": (PLAIN, {}),
    "utf-16": (PLAIN.encode("utf-16"), {}),
    "compressed": (gzip.compress(PLAIN.encode()), {}),
    "decimal commas": ("Âge;qx;\n40;0,002;\n41;0,0025;\n42;0,004;\n".encode("cp1252"), {}),
    "titles and a total": ("Age nearest birthday\nSource:,Us\n\n" + PLAIN + "Total,0.0085\n", {}),
    "footnotes": (PLAIN + "\n1 Provisional figures\nExported,2026\n", {}),
    "row numbers": (",age,qx\n0,40,0.002\n1,41,0.0025\n2,42,0.004\n", {}),
    "reversed": ("QX , Age\n0.004,42\n0.0025,41\n0.002,40\n", {}),
    "no headings": (PLAIN.removeprefix("age,qx\n"), {}),
    "exponents": ("age,qx\n4.0e+01,2e-3\n4.1e+01,2.5E-03\n4.2e+01,4e-3\n", {}),
    "years of age": ("Age (years),Probability of dying\n40–41,0.002\n41–42,0.0025\n42 and over,0.004\n", {}),
    "ages across": ("age,40,41,42\nqx,0.002,0.0025,0.004\n", {}),
    "repeated headings": ("age,qx\n40,0.002\n41,0.0025\nage,qx\n42,0.004\n", {}),
    "folded": ("x,qx,x,qx\n40,0.002,42,0.004\n41,0.0025,,\n", {}),
    "percent signs": ("age,qx\n40,0.2%\n41,0.25%\n42,0.4%\n", {}),
    "percent signs and unit": ("age,qx\n40,0.2%\n41,0.25%\n42,0.4%\n", {"unit": "percent"}),
    "per mille by heading": ("age,1000qx\n40,2\n41,2.5\n42,4\n", {}),
    "per mille by title": ("Deaths per thousand\nage,qx\n40,2\n41,2.5\n42,4\n", {}),
    "per mille in a row of units": ("age,qx\n(years),‰\n40,2\n41,2.5\n42,4\n", {}),
    "per mille by key": ("age,qx\n40,2\n41,2.5\n42,4\n", {"unit": "per mille"}),
    "survivors": ('x,Ix\n40,1e+07\n41,"9,980,000"\n42,9955050\n43,9915229.8\n', {}),
    "unnamed survivors": ("age,T\n40,1\n41,0.998\n42,0.995505\n43,0.99152298\n44,\n", {}),
    "survival rates": ("age,px\n40,0.998\n41,0.9975\n42,0.996\n", {}),
    "by heading": (SEXES, {"column": "MALE"}),
    "by letter": (SEXES, {"column": "b"}),
    "two levels": (
        "age,Basic,,Loaded,\n,F,M*,F,M*\n40,.1,.002,.1,.1\n41,.1,.0025,.1,.1\n42,.1,.004,.1,.1\n",
        {"column": "Basic M"},
    ),
    "by caption": (STACKED, {"column": "Males"}),
    "by part": (STACKED, {"part": 2}),
    "by label": (
        "sex,age,qx\nF,40,.1\nM,40,.002\nF,41,.1\nM,41,.0025\nF,42,.1\nM,42,.004\n",
        {"column": "M"},
    ),
    "stacked years": (BY_YEAR, {"year": 2020}),
    "years across": ("Alter,1947,1948\n40,.1,.002\n41,.1,.0025\n42,.1,.004\n43,.1,\n", {"year": 1948}),
    "side by side": (workbook_of({"Notes": [[1, "A note"]], "2021-23": SIDE_BY_SIDE}), {"column": "Males"}),
    "sheets of years": (
        workbook_of({"2020": [["age", "qx"], [40, 0.1]], "2021": SIDE_BY_SIDE}),
        {"year": 2021, "column": "G"},
    ),
}


@pytest.mark.parametrize(("content", "options"), SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_layout_gives_the_same_table(content, options):
    reading = table_of(content, **options)
    assert (reading.table.first_age, reading.table.select_period, reading.warnings) == (40, 0, [])
    assert_allclose(reading.table.ultimate, RATES, rtol=1e-9)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no column of ages"),
        (SEXES, {}, r'several tables.*\n.*"male" \(B\), "female" \(C\)'),
        (SEXES, {"column": "femal"}, 'Did you mean "female"'),
        ("x,qx,qy\n40,.1,.1\n41,.1,.1\n", {}, "several tables"),
        (BY_YEAR, {}, "year: 2020, 2021"),
        (BY_YEAR, {"year": 1999}, "no year 1999. It has: 2020, 2021"),
        (BY_YEAR, {"year": 2020, "column": "mx"}, "central rates"),
        (BY_YEAR, {"year": 2020, "column": "Lx"}, "neither rates"),
        ("Death rates (period 1x1)\n" + SEXES, {"column": "male"}, "central rates"),
        ("age,mx_male,mx_female\n40,.1,.1\n41,.1,.1\n", {"column": "B"}, "central rates"),
        ("age,lapse rate\n40,.1\n41,.1\n", {}, "neither rates of death"),
        (PLAIN, {"year": 2020}, "not split by year"),
        (PLAIN + PLAIN, {}, "part: 1, 2"),
        (PLAIN + "42,0.005\n", {}, "row 5: age 42 is also in row 4"),
        (PLAIN + "44,0.005\n", {}, "no rate at age 43"),
        (PLAIN + "43,\n44,0.005\n", {}, "no rate at age 43"),
        (PLAIN + "43,#REF!\n", {}, 'row 5: "#REF!" is not a number'),
        (PLAIN + "43,-0.1\n", {}, "age 43: the rate -0.1 is not a probability"),
        (PLAIN + "43,1.5\n", {}, "age 43: 1.5 is out of range"),
        (PLAIN + "43,5%\n", {}, "has no percent sign"),
        (PLAIN + "42.5,0.005\n", {}, "42.5 is not a whole number"),
        (PLAIN + ",0.005\n", {}, 'row 5.*is "blank"'),
        (PLAIN.replace("40,", "n/a,"), {}, 'row 2.*is "n/a"'),
        (PLAIN.replace("40,", ","), {}, 'row 2.*is "blank"'),
        (PLAIN.replace("0.", "0,"), {}, "more values than headings"),
        ("age,qx\n40,2\n41,2.5\n42,4\n", {}, 'unit = "percent", "per_mille"'),
        ("age,qx (%)\n40,0.2\n41,0.25\n", {}, "says percent, but its numbers look like decimals"),
        ("age,qx\n0,0.01\n1-4,0.002\n5-9,0.001\n", {}, "abridged"),
        ("age,lx\n40,100\n41,90\n42,95\n", {}, "age 42: the survivors go from 90 to 95"),
    ],
)
def test_a_doubtful_or_faulty_table_is_refused_with_its_place(content, options, message):
    with pytest.raises(InputError, match=message):
        table_of(content, **options)


def test_another_decrement_is_never_taken_from_the_mortality_column_unasked():
    content = "age,qx,lapse\n40,0.002,0.1\n41,0.003,0\n"
    with pytest.raises(InputError, match="several tables"):
        table_of(content, "decrement")
    assert table_of(content, "decrement", column="lapse").table.ultimate.tolist() == [0.1, 0]


def test_central_rates_are_converted_on_request():
    assert_allclose(table_of("age,mx\n90,0.5\n91,3\n", holds="mx", unit="decimal").table.ultimate, [0.4, 1])


def test_survivors_that_reach_zero_close_the_table():
    assert table_of("age,lx\n98,10\n99,4\n100,0\n101,0\n").table.ultimate.tolist() == [0.6, 1]


def test_a_table_that_closes_with_1000_is_per_mille_and_says_so():
    reading = table_of("age,qx\n" + "".join(f"{age},{(age - 80) * 50}\n" for age in range(81, 101)))
    assert_allclose(reading.table.ultimate[[0, -1]], [0.05, 1])
    assert 'unit = "per_mille"' in reading.warnings[0]


@pytest.mark.parametrize(("last", "warns"), [(1, False), (0.6, True)])
def test_zeros_after_the_last_rate_do_not_make_lives_immortal(last, warns):
    reading = table_of(f"age,qx\n99,0.5\n100,{last}\n101,0\n102,0\n")
    assert (reading.table.last_age, bool(reading.warnings)) == (100, warns)


def test_percentages_below_one_are_flagged():
    reading = table_of("age,qx\n" + "".join(f"{age},{age / 200}\n" for age in range(25, 50)))
    assert "percentages" in reading.warnings[0]


# One select table. The rate .9 belongs to a life selected before the first age.
BY_ISSUE = "40,.0005,.001,{}\n41,.010,.011,{}\n42,.020,.021,{}\n"
FOLLOWING = BY_ISSUE.format(0.12, 0.13, 0.14)
AT_ROW_AGE = BY_ISSUE.format(0.10, 0.11, 0.12) + "43,,,.13\n44,,,.14\n"
BY_ATTAINED = "40,.0005,.9,.10\n41,.010,.001,.11\n42,.020,.011,.12\n43,,.021,.13\n44,,,.14\n"
SAME_SELECT_TABLE = {
    "plain": ("age,select_1,select_2,qx\n" + AT_ROW_AGE, {}),
    "plain, naming qx": ("Age,Select 1,Select 2,qx\n" + AT_ROW_AGE, {"column": "qx"}),
    "plain, with rate": ("age,select_1,select_2,rate\n" + AT_ROW_AGE, {}),
    "a row of units": ("age,select_1,select_2,qx\n-,-,-,-\n" + AT_ROW_AGE, {}),
    "a row of remarks": ("age,select_1,select_2,qx\n,new,newer,old\n" + AT_ROW_AGE, {}),
    "notation by issue age": ("x,q[x],q[x]+1,qx+2\n" + FOLLOWING, {}),
    "notation by attained age": ("x,q[x],q[x-1]+1,qx\n" + BY_ATTAINED, {}),
    "title": ("values of q[x-t]+t\nAge x,Duration 0,Duration 1,Durations 2+\n\n" + BY_ATTAINED, {}),
    "issue ages": ("Iss. Age,1,2,Ult.,Att. Age\n" + BY_ISSUE.format("0.12,42", "0.13,43", "0.14,44"), {}),
    "two levels": ("Issue age,Policy year,,\n,1,2,3+\n" + FOLLOWING, {}),
    "told issue": ("Age,0,1,2\n" + FOLLOWING, {"select_by": "issue_age"}),
    "told attained": ("Age,0,1,2\n" + BY_ATTAINED, {"select_by": "attained"}),
    "a row for each rate": (
        "issue_age,duration,qx\n"
        + "".join(
            f"{age},{year},{rate}\n"
            for age, *rates in (line.split(",") for line in FOLLOWING.split())
            for year, rate in enumerate(rates, 1)
        ),
        {},
    ),
}


@pytest.mark.parametrize(("content", "options"), SAME_SELECT_TABLE.values(), ids=SAME_SELECT_TABLE)
def test_every_select_layout_follows_the_same_life(content, options):
    table = table_of(content, **options).table
    assert table.rates(41).tolist() == [0.010, 0.011, 0.13, 0.14]
    assert table.rates(42).tolist() == [0.020, 0.021, 0.14]


def test_select_rates_may_stand_beside_survivors():
    table = table_of("age,select_1,lx\n40,0.05,1000\n41,0.06,900\n42,,720\n").table
    assert_allclose(table.rates(40), [0.05, 0.2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Age,0,1,2\n" + FOLLOWING, 'select_by = "issue_age" or "attained_age"'),
        ("age,select_1,select_3,qx\n" + AT_ROW_AGE, "Give each policy year once"),
        ("age,select_1,select_2\n40,.1,.1\n41,.1,.1\n", "no column qx"),
        ("age,select_1,selct_2,qx\n" + AT_ROW_AGE, "selct_2.*looks like select rates"),
        ("age,select_1,select_2,qx\n40,.1,#REF!,.1\n41,.1,#REF!,.1\n", "#REF!"),
        (
            "age,select_1,select_2,select_3,qx\n40,.1,,.1,.1\n41,.1,.1,.1,.1\n",
            "issue age 40 in policy year 2",
        ),
        ("age,select_1,qx\n40,.1,.1\n41,,.1\n42,.1,.1\n", "no rate at issue age 41"),
    ],
)
def test_a_doubtful_select_table_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        table_of(content)


def test_a_blank_first_select_rate_is_flagged():
    reading = table_of("age,select_1,select_2,qx\n40,,.002,.003\n41,.001,.002,.003\n")
    assert "issue age 40 before policy year 2" in reading.warnings[0]


def test_the_layout_is_inferred_with_a_warning_where_only_one_fits_selection():
    def rate(age, duration):
        return 1e-5 * 1.12 ** (age - 20) * 1.05**duration

    rows = [["Age", 0, 1, 2], *([age, *(rate(age, d) for d in range(3))] for age in range(20, 80))]
    reading = table_of(text_of(rows))
    assert_allclose(reading.table.rates(30)[:4], [rate(30, 0), rate(31, 1), rate(32, 2), rate(33, 2)])
    assert 'select_by = "attained_age"' in reading.warnings[0]


@pytest.mark.parametrize(
    "content",
    [
        "age,2020,2021\n≤ 60,0.01,-0.002\n61+,0.02,-0.003\n",
        "age,2020,2021+\n60,0.01,0.002-\n61,0.02,0.003-\n",
        "Age,Calendar year,\n,2020,2021\n60,1%,-0.2%\n61,2%,(0.3%)\n",
        "Improvement in percent\nage;2020;2021\n60;1;-0,2\n61;2;-0,3\n",
        "year,age,rate\n2020,60,0.01\n2020,61,0.02\n2021,60,-0.002\n2021,61,-0.003\n",
    ],
)
def test_a_scale_by_age_and_year(content):
    scale = scale_of(content).scale
    assert (scale.first_age, scale.first_year) == (60, 2020)
    assert_allclose(scale.rates, [[0.01, -0.002], [0.02, -0.003]])


def test_a_scale_by_age():
    scale = scale_of(SEXES, column="male").scale
    assert (scale.first_age, scale.first_year, scale.rates[:, 0].tolist()) == (40, None, RATES)
    assert "only rises" in scale_of("age,rate\n60,-0.01\n61,-0.01\n").warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN, "is mortality"),
        (SEXES, "several scales"),
        ("age,rate\n60,1.5\n61,1.2\n", "unit"),
        ("age,rate\n60,0.985\n61,0.988\n", "out of range"),
        ("age,2020,2022\n60,0.01,0.01\n", "no rate at year 2021"),
        ("age,2020,2021\n60,0.01,\n61,0.01,0.01\n", "no rate at age 60 in 2021"),
    ],
)
def test_a_doubtful_scale_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        scale_of(content)


def test_loading_by_path(tmp_path):
    path = tmp_path / "sexes.csv"
    path.write_text(SEXES)
    assert load_table(path, column="male").ultimate.tolist() == RATES
    assert load_scale(str(path), column="male").rates[:, 0].tolist() == RATES
    with pytest.raises(InputError, match='Did you mean "column"'):
        load_table(path, colum="male")
    with pytest.raises(InputError, match=r'unit: "percnt".*Did you mean "percent"'):
        load_table(path, unit="percnt")
    with pytest.raises(MissingInputError, match="soa:3287"):
        load_table("3287")


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rates=st.lists(st.integers(1, 999_999), min_size=2, max_size=12),
    first_age=st.integers(0, 100),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from([[], [["Sterbetafel Männer"], []], [["Source:", "Us"]]]),
    margin=st.integers(0, 2),
    upside_down=st.booleans(),
)
def test_a_table_comes_back_from_any_dialect(rates, first_age, dialect, encoding, title, margin, upside_down):
    delimiter, decimal = dialect
    body = [[first_age + index, f"0{decimal}{rate:06}"] for index, rate in enumerate(rates)]
    rows = [[""] * margin + row for row in [*title, [" Age", "Qx "], *body[:: -1 if upside_down else 1]]]
    table = table_of(text_of(rows, delimiter).encode(encoding)).table
    assert table.first_age == first_age
    assert_allclose(table.ultimate, np.array(rates) / 1e6)
