import hashlib

import pandas as pd
import pytest

from pipelines.readers.exits import no_exits, read_exits, survey_exits
from schemas.errors import InputError
from tests.pipelines.readers.policies.reading import plain, write

HEAD = "policy_id,date,cause,count,life\n"


def exits_in(path, **settings):
    return pd.concat([no_exits(), *map(read_exits, survey_exits(path, **settings).partitions)])


def test_exits_in_an_untidy_file(tmp_path):
    data = "Exits\nPolicy No;Date;Cause;Count\n007;01.02.2026;Death;0,5\n007;25.03.2026;S;\n".encode("utf-16")
    exits = exits_in(str(write(tmp_path, data)), values={"cause": {"S": "lapse"}})
    assert {name: plain(values) for name, values in exits.items()} == {
        "policy_id": ["007", "007"],
        "cover_id": [None, None],
        "date": ["2026-02-01", "2026-03-25"],
        "cause": ["death", "lapse"],
        "count": [0.5, None],
        "life": [None, None],
        "row": [3, 4],
        "file": ["book.csv"] * 2,
    }
    assert survey_exits(str(write(tmp_path, data))).files[0].sha256 == hashlib.sha256(data).hexdigest()


def test_no_exits(tmp_path):
    frame = exits_in(str(write(tmp_path, HEAD)))
    assert (len(frame), str(frame["date"].dtype)) == (0, "datetime64[s]")


def test_date_format(tmp_path):
    path = str(write(tmp_path, HEAD + "1,01/02/2026,death,,\n"))
    with pytest.raises(InputError, match="date_format"):
        exits_in(path)
    assert plain(exits_in(path, date_format="%m/%d/%Y")["date"]) == ["2026-01-02"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1,2026-02-30,death,,", 'row 2: date "2026-02-30": not a date'),
        (HEAD + "1,2026-02-03,,,", "row 2: cause is blank"),
        (HEAD + ",2026-02-03,death,,", "row 2: policy_id is blank"),
        (HEAD + "1,2026-02-03,death,-1,", "row 2: count is negative"),
        (HEAD + "1,2026-02-03,death,1,3", "row 2: life must be 1 or 2"),
        ("policy_id,date\n1,2026-02-03", 'no column "cause"'),
    ],
)
def test_bad_exits(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        exits_in(str(write(tmp_path, text)))
