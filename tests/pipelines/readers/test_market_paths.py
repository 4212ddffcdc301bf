import numpy as np
import pytest

from pipelines.readers.market_paths import read_market_paths
from schemas.errors import InputError
from schemas.settings.sources import SheetOptions

HEADINGS = "scenario,month,fund_return,discount_factor\n"
ROWS = "a,1,0.01,0.99\na,2,-0.02,0.98\nb,1,0.03,0.995\nb,2,0.04,0.97\n"


def read(text, **options):
    return read_market_paths(text.encode(), "esg.csv", SheetOptions(**options))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (HEADINGS + ROWS, {}),
        (HEADINGS + "a,0,,1\nb,0,0,1\n\n" + ROWS, {}),
        (
            "Year end\nMonth;Trial;Deflator;Fund return;Inflation\n"
            "2;a;0,98;-2;7\n2;b;0,97;4;7\n1;b;0,995;3;7\n1;a;0,99;1;7\n",
            {"unit": "percent"},
        ),
    ],
)
def test_layouts(text, options):
    found = read(text, **options)
    assert found.names == ["a", "b"]
    np.testing.assert_allclose(found.fund_returns, [[0.01, -0.02], [0.03, 0.04]])
    np.testing.assert_allclose(found.discount_factors, [[0.99, 0.98], [0.995, 0.97]])


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        (HEADINGS.replace("month", "year") + ROWS, "esg.csv has no column month"),
        (HEADINGS, r"has 0 scenario\(s\)"),
        (HEADINGS + ROWS + "b,2,0,1\n", 'row 6: scenario "b" has month 2 twice'),
        (HEADINGS + ROWS + "b,3,0,1\n", 'scenario "a" has no month 3'),
        (HEADINGS + "a,12,0,1\nb,12,0,1\n", 'scenario "a" has no month 1'),
        (HEADINGS + ROWS + ",3,0,1\n", "row 6: the scenario has no name"),
        (HEADINGS + ROWS + "a,2.5,0,1\n", "row 6: month must be a whole number"),
        (HEADINGS + ROWS + "a,0,0.01,1\n", "row 6: month 0 is the valuation date"),
        (HEADINGS + ROWS.replace("-0.02", ""), "row 3: fund_return is blank"),
        (HEADINGS + ROWS.replace("-0.02", "-2"), "row 3: a fund_return of -200%"),
        (HEADINGS + ROWS.replace("0.98", ""), "row 3: discount_factor must be"),
        (HEADINGS + ROWS.replace(",0.0", ",1.0"), "typically 102%"),
        (HEADINGS.strip() + ",weight\na,1,0,1,0.3\nb,1,0,1,0.7\n", "must be equally likely"),
    ],
)
def test_refusals(text, refusal):
    with pytest.raises(InputError, match=refusal):
        read(text)
