"""`makeham compare`, against differences that are put there on purpose."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pipelines.command.app import app
from pipelines.jobs import shuffle
from pipelines.jobs.compare import CompareOptions, run_comparison
from pipelines.jobs.job import Job
from pipelines.reports import rebuild_reports
from pipelines.runtime.publishing.files import read_csv
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.runs import summary_of, value_directly, write_run
from tests.viewers import headlines_of, page_table, sheet_table, sheets_of

STORED = Path(__file__).parents[1] / "stored" / "format-1" / "results"
PLAIN = "policy_id,reserve\n1,100\n2,200\n"
# Each matures now, so its reserve is its sum assured.
MATURING = """policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,channel
001,endowment,40,120,10,1500,0,bank
002,pure_endowment,40,120,10,2500,0,direct
"""


@pytest.fixture
def compare(tmp_path):
    """Each side is a path, or the text of a file."""

    def run(a, b, partition_rows=None, **options):
        for name, side in {"a.csv": a, "b.csv": b}.items():
            if isinstance(side, str):
                (tmp_path / name).write_text(side, encoding="utf-8")
        a, b = (str(tmp_path / n if isinstance(s, str) else s) for n, s in (("a.csv", a), ("b.csv", b)))
        job = Job(Workers(1), partition_rows)
        return run_comparison(
            CompareOptions(a, b, **options), job, out=tmp_path / "out", overwrite=True
        ).summary

    return run


def listing(tmp_path, name):
    texts = ["policy_id", "cover_id", "value", "column"]
    return read_csv((tmp_path / "out" / f"{name}.csv").read_bytes(), texts)


def test_every_row_is_accounted_for(compare, tmp_path):
    a = "policy_id,product,reserve\n1,T,100\n2,T,200\n=3,E,300\n4,E,400\n5,E,500\n6,E,600\n7,E,700\n,E,8\n"
    b = "policy_id,reserve\n2,200\n1,100.01\n=3,270\n5,250\n5,250\n6,#N/A\n7,\n9,900\n10,1,2\nTotal,1970.01\n"
    summary, out = compare(a, b), tmp_path / "out"
    assert not summary["agree"]
    assert summary["rows"] == {
        "a": {"read": 8, "within": 2, "outside": 1, "only_a": 1, "only_b": 0, "unusable": 4},
        "b": {"read": 9, "within": 2, "outside": 1, "only_a": 0, "only_b": 1, "unusable": 5},
    }
    reserve = summary["figures"]["reserve"]
    assert (reserve["a"], reserve["b"], reserve["largest_difference"]) == pytest.approx((2808, 1970.01, 30))
    assert listing(tmp_path, "differences").to_numpy().tolist() == [["=3", "E", 300, 270, -30]]
    assert listing(tmp_path, "only_a").to_numpy().tolist() == [["4", "E", 400]]
    assert listing(tmp_path, "only_b")["policy_id"].tolist() == ["9"]
    assert sorted(listing(tmp_path, "unusable_a")["row"]) == [6, 7, 8, 9]
    reasons = listing(tmp_path, "unusable_b").set_index("row")["reason"]
    assert sorted(reasons.index) == [5, 6, 7, 8, 10]
    assert "more than one row" in reasons[5]
    assert "do not line up" in reasons[10]
    assert summary["warnings"] == ["B: b.csv: total row skipped: row 11."]
    bridge = page_table(out, "Row reconciliation")["Difference"].tolist()
    assert bridge == ["0.01", "-30.00", "-400.00", "900.00", "-1,308.00", "-837.99"]
    assert page_table(out, "Spread by amount").to_numpy()[:, :3].tolist() == [
        ["None", "1", "0"],
        ["Up to 0.01", "1", "0"],
        ["Up to 100", "0", "1"],
        ["Matched", "2", "1"],
    ]
    sheets = sheets_of(out / "report.xlsx")
    assert headlines_of(sheets)["Reserve in A"] == 2808
    assert sheet_table(sheets, "Largest differences")["Policy"].tolist() == ["=3", "1"]
    assert sheet_table(sheets, "Where the differences gather")["Value"].tolist() == ["E", "T"]
    before = (out / "report.html").read_bytes()
    rebuild_reports(str(out))
    assert (out / "report.html").read_bytes() == before


def test_many_buckets_and_partitions_give_what_a_plain_join_does(compare, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "BUCKET_ROWS", 300)
    random = np.random.default_rng(1)
    a = pd.DataFrame({"policy_id": range(1000), "reserve": random.normal(0, 1000, 1000)})
    a["product"] = random.choice(["x", "y", "z"], 1000)
    b = a.assign(reserve=a["reserve"] + (a["product"] == "y") * random.normal(0, 3, 1000)).sample(
        frac=0.9, random_state=1
    )
    b.to_parquet(tmp_path / "b.parquet")
    summary = compare(
        a[20:].to_csv(index=False), tmp_path / "b.parquet", 250, tolerance=1, relative_tolerance=0.002
    )
    both = a[20:].merge(b, on="policy_id")
    size = (both["reserve_y"] - both["reserve_x"]).abs()
    outside = both[(size > 1) & (size > 0.002 * both["reserve_x"].abs())]
    counts = [len(both) - len(outside), len(outside), 980 - len(both), 900 - len(both), 0]
    assert list(summary["policies"].values()) == counts
    assert sorted(listing(tmp_path, "differences")["policy_id"].astype(int)) == outside["policy_id"].tolist()
    largest = listing(tmp_path, "largest_differences")["policy_id"].astype(int)
    assert largest.tolist() == both["policy_id"][size[outside.index].nlargest(100).index].tolist()
    groups = listing(tmp_path, "groups")
    assert groups[["value", "outside"]].to_numpy().tolist() == [["y", len(outside)], ["x", 0], ["z", 0]]
    assert groups["absolute_difference"][0] == pytest.approx(size.sum())


def test_empty_buckets_and_no_match_at_all(compare, monkeypatch):
    monkeypatch.setattr(shuffle, "BUCKET_ROWS", 1)
    summary = compare(PLAIN, "policy_id,product,reserve\n01,x,100\n")
    assert list(summary["policies"].values()) == [0, 0, 2, 1, 0]
    assert "--loose-ids" in summary["warnings"][0]


def test_results_against_a_file_as_another_system_saved_it(compare, tmp_path):
    value_directly(write_run(tmp_path, MATURING), tmp_path / "ours")
    theirs = "Bestand\n\nPolice;Rückstellung;Sonst\n1;-1,5;a\n2;-2,6;b\n"
    reading = ["columns.policy_id=Police", "columns.reserve=Rückstellung", "scale=-1000"]
    options = {"read_b": reading, "loose_ids": True, "group_by": ["channel", "product"]}
    summary = compare(tmp_path / "ours", theirs, groups_from=str(tmp_path / "policies.csv"), **options)
    assert list(summary["figures"]) == ["reserve"]
    assert summary["runs"] is None
    assert listing(tmp_path, "differences").to_numpy().tolist() == [
        ["2", "direct", "pure_endowment", 2500, 2600, 100]
    ]


def test_covers_are_matched_or_else_added_up(compare, tmp_path):
    covers = "policy_id,cover_id,reserve\n1,main,60\n1,rider,40\n2,,200\n"
    assert compare(covers, PLAIN)["agree"]
    assert compare(covers + "2,,0\n", PLAIN)["rows"]["a"]["unusable"] == 2
    summary = compare(covers, "policy_id,cover_id,reserve\n1,main,40\n1,rider,60\n2,,200\n")
    assert (summary["policies"]["outside"], summary["figures"]["reserve"]["difference"]) == (2, 0)
    assert listing(tmp_path, "differences")["cover_id"].tolist() == ["main", "rider"]


def test_a_lesser_figure_counts_unless_it_is_left_out(compare):
    a, b = (f"policy_id,reserve,pv_expenses\n1,100,{expenses}\n" for expenses in ("5", ""))
    summary = compare(a, b)
    assert [each["outside"] for each in summary["figures"].values()] == [0, 1]
    assert summary["warnings"] == ["B: pv_expenses is blank on 1 row(s), and is taken as 0 there."]
    assert compare(a, b, figures=["reserve"])["agree"]


def test_two_runs_show_the_settings_and_inputs_that_differ(compare, tmp_path):
    value_directly(write_run(tmp_path, MATURING), tmp_path / "first")
    changed = write_run(tmp_path, MATURING.replace("2500", "2400"), interest='model = "flat"\nrate = 0.04')
    value_directly(changed, tmp_path / "second")
    runs = compare(tmp_path / "first", tmp_path / "second")["runs"]
    assert runs["settings"] == [{"name": "interest.rate", "a": "0.05", "b": "0.04"}]
    assert [each["name"] for each in runs["inputs"]] == ["valuation.toml", "policies.csv"]
    assert page_table(tmp_path / "out", "Settings that differ").to_numpy().tolist() == [
        ["interest.rate", "0.05", "0.04"]
    ]


def test_the_command_exits_by_whether_they_agree(tmp_path):
    (other := tmp_path / "other.csv").write_text(PLAIN)
    for b, status, said in ((STORED, 0, "They agree. 4 policies matched"), (other, 4, "THEY DIFFER.")):
        arguments = ["compare", STORED, b, "--direct", "--out", tmp_path / str(status)]
        ended = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
        assert (ended.exit_code, summary_of(tmp_path / str(status))["agree"]) == (status, not status)
        assert said in ended.stdout
        assert "A: that run rejected 1 row(s)" in ended.stdout


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        ("policy_id,BEL\n1,2\n", {}, 'no column "reserve".*policy_id, BEL.*--read-b columns.reserve=HEADING'),
        ("number,reserve\n1,2\n", {}, 'no column "policy_id"'),
        ("policy_id,reserve\n", {}, "has no policies"),
        (PLAIN, {"figures": ["npv"]}, 'no column "npv"'),
        (PLAIN, {"group_by": ["sex"]}, "--groups-from"),
        (PLAIN, {"tolerance": float("nan")}, "--tolerance cannot be nan"),
        (PLAIN, {"read_b": ["shet=1"]}, '--read-b: unknown key "shet". Did you mean "sheet"'),
        (PLAIN, {"read_b": ["sheet"]}, "give each key once"),
        (PLAIN, {"read_b": ["columns.reserv=reserve"]}, '"reserv" is not compared'),
        (Path("absent.csv"), {}, "no data file"),
    ],
)
def test_unusable_input_publishes_nothing(compare, tmp_path, b, options, message):
    with pytest.raises(InputError, match=message):
        compare(PLAIN, b, **options)
    assert not (tmp_path / "out").exists()


def test_results_are_neither_overwritten_nor_taken_with_parts_missing(compare, tmp_path):
    with pytest.raises(InputError, match="which is being compared"):
        compare(shutil.copytree(STORED, tmp_path / "out"), PLAIN)
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    summary = summary_of(moved)
    summary["rows"]["valued"] += 1
    (moved / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="has 4 rows, but that run valued 5"):
        compare(moved, PLAIN)
