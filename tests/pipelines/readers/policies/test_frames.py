from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipelines.readers.policies import batch_from_frame
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings
from tests.pipelines.readers.policies.reading import plain


def test_any_types_and_index():
    frame = pd.DataFrame(
        {
            "Policy ID": [2**60 + 1, " a ", None, "a"],
            "product": pd.Categorical(["A", "A ", None, "B"], ["A", "A ", "B", "unused"]),
            "sex": [1.0, 2.0, np.nan, 1.0],
            "term": pd.array([10, None, 20, 5], "Int8"),
            "sum_assured": [1.5, "2,000.5", "x", pd.NA],
            "count": [1, np.inf, np.nan, 0],
            "date_of_birth": [date(1970, 1, 2), pd.Timestamp("1971-01-02"), "25/03/1972", pd.NaT],
            "issue_date": pd.to_datetime(["2020-01-01 00:30", None, "2020-01-01 23:30", None]).tz_localize(
                "Asia/Tokyo"
            ),
            5: [[], {}, 1, 2],
        }
    ).set_axis([3, 3, 1, 0])
    before = frame.copy()
    batch = batch_from_frame(frame, PolicySettings(values={"sex": {"1": "M", "2": "F"}}))
    assert {name: plain(values) for name, values in batch.frame.items()} == {
        "policy_id": [str(2**60 + 1), "a", None, "a"],
        "product": ["A", "A", None, "B"],
        "sex": ["M", "F", None, "M"],
        "term": [10, None, 20, 5],
        "sum_assured": [1.5, 2000.5, None, None],
        "count": [1, None, None, 0],
        "date_of_birth": ["1970-01-02", "1971-01-02", "1972-03-25", None],
        "issue_date": ["2020-01-01", None, "2020-01-01", None],
    }
    assert batch.frame.dtypes.map(str).tolist() == [
        "str",
        *["category"] * 2,
        *["float64"] * 3,
        *["datetime64[s]"] * 2,
    ]
    assert batch.frame["product"].cat.categories.tolist() == ["A", "B"]
    assert batch.problems.iloc[:, :3].to_numpy().tolist() == [
        [1, "policy_id", "a"],
        [1, "count", "inf"],
        [2, "sum_assured", "x"],
        [3, "policy_id", "a"],
    ]
    assert (batch.rows.tolist(), batch.frame.index.tolist()) == ([1, 2, 3, 4], [0, 1, 2, 3])
    pd.testing.assert_frame_equal(frame, before)


def test_a_named_index_is_a_column_and_no_memory_is_shared():
    frame = pd.DataFrame({"policy_term": [10.0, 20.0]}, index=pd.Index([5, 6], name="point_id"))
    batch = batch_from_frame(frame, PolicySettings())
    assert batch.frame.to_dict("list") == {"policy_id": ["5", "6"], "term": [10, 20]}
    assert not np.shares_memory(batch.frame["term"].to_numpy(), frame["policy_term"].to_numpy())


def test_an_empty_frame():
    frame = pd.DataFrame(columns=["policy_id", "product", "term", "issue_date"])
    assert batch_from_frame(frame, PolicySettings(defaults={"sex": "M"})).frame.shape == (0, 5)


def test_ambiguity_and_absence_are_refused_as_in_a_file():
    frame = pd.DataFrame({"policy_id": [1], "issue_date": ["01/02/2020"]})
    with pytest.raises(InputError, match="date_format"):
        batch_from_frame(frame, PolicySettings())
    with pytest.raises(InputError, match='no column "region"'):
        batch_from_frame(frame, PolicySettings(), ["region"])
