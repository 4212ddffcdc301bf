"""A book written in a random dialect is read back unchanged."""

import csv
import gzip
import io
import random
from datetime import date, timedelta

import pytest

from tests.pipelines.readers.policies.reading import read, write

DATE_FORMS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%d-%b-%Y",
    "%Y/%m/%d %H:%M",
    "serial",
]
PRODUCTS = ["Term", "Rente à vie", "Life, whole", "a;b", 'the "best"', "two\nlines", "Total care"]


def random_book(draw):
    count = draw.randint(1, 12)
    # The first policy is such that its day and its decimal mark can be told.
    return {
        "policy_id": [draw.choice(["", "00", "P-", "AB "]) + str(number) for number in range(count)],
        "product": draw.choices(PRODUCTS, k=count),
        "term": draw.choices([None, 5, 30], k=count),
        "sum_assured": [1234.56] + [draw.randint(1, 10**9) / 100 for _ in range(count - 1)],
        "issue_date": [date(2001, 2, 23)]
        + [date(1980, 1, 1) + timedelta(draw.randint(0, 16000)) for _ in range(count - 1)],
    }


def in_random_dialect(book, draw):
    """The file's bytes, and the line on which each policy starts."""
    point, group = draw.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")])
    money, days = draw.choice(["{}", "£{}", "{} €", " {} "]), draw.choice(DATE_FORMS)
    spell = {
        "sum_assured": lambda v: money.format(f"{v:,.2f}".translate({ord(","): group, ord("."): point})),
        "issue_date": lambda v: (v - date(1899, 12, 30)).days if days == "serial" else v.strftime(days),
    }
    names = draw.sample(list(book), len(book))
    heading = draw.choice([str, str.upper, lambda name: name.replace("_", " ").title() + " "])
    newline, buffer = draw.choice(["\n", "\r\n", "\r"]), io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(buffer, delimiter=draw.choice(",;\t|"), quoting=quoting, lineterminator="\n")
    writer.writerows(draw.choice([[], [["In force; all funds, December"], []], [["Run:", "7"]]]))
    trailing = [""] * draw.choice([0, 0, 1, 2])
    writer.writerow([heading(name) for name in names] + draw.choice([[], trailing]))
    lines = []
    for index in range(len(book["policy_id"])):
        writer.writerows(draw.choice([[]] * 6 + [[[]], [[""] * len(names)]]))
        lines.append(buffer.getvalue().count("\n") + 1)
        writer.writerow([spell.get(name, lambda v: v)(book[name][index]) for name in names] + trailing)
    if draw.random() < 0.3:
        writer.writerow([{"policy_id": "Total", "sum_assured": 1}.get(name) for name in names])
    text = buffer.getvalue()[: draw.choice([None, -1])].replace("\n", newline)
    data = text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return draw.choice([bytes, gzip.compress])(data), lines


@pytest.mark.parametrize("seed", range(80))
def test_round_trip(tmp_path, seed):
    draw = random.Random(seed)
    book = random_book(draw)
    data, lines = in_random_dialect(book, draw)
    found = read(write(tmp_path, data, f"{seed}.csv"), partition_rows=draw.choice([None, 1, 5]))
    book["product"] = [product.replace("\n", " ") for product in book["product"]]
    book["issue_date"] = [str(day) for day in book["issue_date"]]
    assert (found.columns, found.rows, found.problems) == (book, lines, [])
