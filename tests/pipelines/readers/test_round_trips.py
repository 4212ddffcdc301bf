"""Whatever is written in a supported form reads back the same. Each seed draws other values and forms."""

import csv
import gzip
import io
from datetime import date, timedelta
from decimal import Decimal
from random import Random

import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pipelines.readers.curves import read_curve
from pipelines.readers.tabular import parse_numbers, read_sheets
from pipelines.readers.tabular.dates import date_evidence, dates_from_text, settle_dates
from pipelines.readers.tabular.evidence import UnsettledError
from pipelines.readers.tabular.records import find_records
from schemas.settings.sources import CurveOptions
from tests.pipelines.readers.rate_files import table_of, text_of, workbook_of

MONTHS = (
    "January February March April May June July August September October November December",
    "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC",
)
DATE_FORMS = (
    "{y}-{m:02}-{d:02}",
    "{y}/{m}/{d}",
    "{y}{m:02}{d:02}",
    "{y}-{m:02}-{d:02}T00:00:00",
    "{y}年{m}月{d}日",
    "{d:02}/{m:02}/{y}",
    "{m}/{d}/{y}",
    "{m}/{d}/{y} 12:00:00 AM",
    "{d}.{m}.{y}",
    "{d:02}{m:02}{y}",
    "{d:02}-{name}-{y}",
    "{d}. {name} {y}",
    "{d:02}{name}{y}",
    "{name} {d}, {y}",
    "{serial}",
)


def written_number(random, value, decimal, group):
    whole, _, fraction = f"{abs(value):,f}".partition(".")
    text = whole.replace(",", group) + (decimal + fraction) * bool(fraction)
    if random.random() < 0.1:
        return f"{value:E}".replace(".", decimal)
    currency = random.choice(["{}", "{}", "£{}", "US$ {}", "{} €", "CHF {}", "{}\u00a0kr"])
    if value >= 0:
        return random.choice(["{}", " {} ", "+{}"]).format(currency.format(text))
    if random.random() < 0.5:
        return currency.format(random.choice(["-{}", "{}-", "({})"]).format(text))
    return random.choice(["-{}", "−{}", "({})"]).format(currency.format(text))


def check_numbers(random):
    decimal = random.choice(".,")
    group = random.choice(["", " ", "\u202f", "'", "’", ",."[decimal == ","]])
    values = [
        Decimal(random.randint(-(10 ** random.randint(0, 12)), 10 ** random.randint(0, 12))).scaleb(
            -random.randint(0, 6)
        )
        for _ in range(random.randint(1, 12))
    ]
    texts = [written_number(random, value, decimal, group) for value in values]
    assert parse_numbers(texts, "t", decimal).values.tolist() == list(map(float, values)), texts
    try:
        assert parse_numbers(texts, "t").values.tolist() == list(map(float, values)), texts
    except UnsettledError:
        # Only a mark before exactly three digits can be read both ways.
        assert all(-value.as_tuple().exponent in (0, 3) for value in values), texts


def check_dates(random):
    form, names = random.choice(DATE_FORMS), random.choice(MONTHS).split()
    days = [date(1910, 1, 1) + timedelta(random.randrange(60_000)) for _ in range(random.randint(1, 12))]
    fields = [
        {"y": day.year, "m": day.month, "d": day.day, "serial": (day - date(1899, 12, 30)).days}
        for day in days
    ]
    texts = pa.array([form.format(**each, name=names[each["m"] - 1]) for each in fields])
    try:
        style = settle_dates("t", date_evidence(texts), pattern=None)
    except UnsettledError:
        assert all(day.day <= 12 for day in days), texts
    else:
        assert dates_from_text(texts, style).values.tolist() == days, texts


def check_delimited_text(random):
    delimiter, ending = random.choice(",;\t|"), random.choice(["\n", "\r\n", "\r"])
    pieces = ["a", "Zoë", "1", "2.5", "3,5", " ", ",", ";", "|", "\t", '"', "\n", "é"]
    width = random.randint(2, 5)
    rows = [[f"h{column}" for column in range(width)]] + [
        [
            f"P{row}",
            *("".join(random.choices(pieces, k=random.randint(0, 3))).strip() for _ in range(width - 1)),
        ]
        for row in range(random.randint(1, 8))
    ]
    text = io.StringIO()
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    for row in rows:
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerow(row)
    content = text.getvalue().replace("\n", ending)
    data = content.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]))
    data = gzip.compress(data) if random.random() < 0.2 else data
    expected = [[field or None for field in row] for row in rows]
    assert read_sheets(data, "t", delimiter=delimiter)[0].rows == expected, content
    assert find_records(content.encode(), delimiter).fields.tolist() == [width] * len(rows), content
    assert read_sheets(data, "t")[0].rows == expected, content


def saved(random, rows):
    """As a workbook or as text, perhaps with a title, a margin and a footnote."""
    margin = [None] * random.choice([0, 0, 1, 2])
    rows = [["Office for Figures"], []] * random.randint(0, 1) + [[*margin, *row] for row in rows]
    rows += [[], ["Source: our own work"]] * random.randint(0, 1)
    if random.random() < 0.15:
        return workbook_of({"Sheet": rows})
    delimiter, decimal = random.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
    cells = [[str(c).replace(".", decimal) if isinstance(c, float) else c for c in row] for row in rows]
    return text_of(cells, delimiter).encode(random.choice(["utf-8", "utf-16"]))


def laid_out(random, key, keys, groups, heading):
    """`groups` has the numbers for each of several names, in any of the layouts that publishers use."""
    columns = [[key, *keys], *([name, *numbers] for name, numbers in groups.items())]
    pairs = {name: list(zip(keys, numbers, strict=True)) for name, numbers in groups.items()}
    long = [[name, *pair] for name in groups for pair in pairs[name]]
    match random.choice(["down", "across", "long", "shuffled", "side by side", "stacked"]):
        case "down":
            return list(zip(*columns, strict=True))
        case "across":
            return columns
        case "long":
            return [["group", key, heading], *long]
        case "shuffled":
            return [["group", key, heading], *random.sample(long, len(long))]
        case "side by side":
            blocks = [[(name, None), (key, heading), *pairs[name]] for name in groups]
            return [[cell for pair in row for cell in (*pair, None)] for row in zip(*blocks, strict=True)]
    return [row for name in groups for row in ([name], [key, heading], *pairs[name], [])]


def check_tables(random):
    first = random.randint(0, 80)
    ages = range(first, first + random.randint(3, 15))
    groups = {name: [random.randint(1, 9999) / 10**5 for _ in ages] for name in ("Males", "Females")}
    label = random.choice([int, int, "{} years".format, "{} ans".format, "{}歳".format])
    rows = laid_out(
        random, random.choice(["age", "Age (x)", "Alter", "x"]), [*map(label, ages)], groups, "qx"
    )
    name = random.choice(list(groups))
    table = table_of(saved(random, rows), column=name).table
    assert (table.first_age, table.ultimate.tolist()) == (first, groups[name]), rows


def check_curves(random):
    terms = sorted(random.sample(range(1, 50), random.randint(3, 12)))
    groups = {name: [random.randint(-900, 9000) / 10**5 for _ in terms] for name in ("Euro", "Yen")}
    key, label = random.choice(
        [
            ("term", int),
            ("Maturity (years)", int),
            ("months", lambda term: 12 * term),
            ("tenor", "{}Y".format),
        ]
    )
    rows, name = laid_out(random, key, [*map(label, terms)], groups, "rate"), random.choice(list(groups))
    curve = read_curve(saved(random, rows), "t", CurveOptions(column=name))
    assert_allclose([curve.terms, curve.rates], [terms, groups[name]], rtol=1e-12, err_msg=str(rows))


@pytest.mark.parametrize(
    ("check", "seeds"),
    [
        (check_numbers, 200),
        (check_dates, 300),
        (check_delimited_text, 300),
        (check_tables, 80),
        (check_curves, 80),
    ],
)
def test_what_is_written_reads_back(check, seeds):
    for seed in range(seeds):
        check(Random(seed))


def test_bars_in_most_rows_do_not_outvote_commas_in_all():
    assert read_sheets(b"id,note\nA,x|y\nB,y|z\n", "t")[0].rows[1] == ["A", "x|y"]
