import pytest

from pipelines.command.starting.example import example_folder
from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from tests.runs import makeham, summary_of, write_run

pytestmark = pytest.mark.xdist_group("analysis")  # so that Prefect's database is made once


@pytest.mark.slow
def test_the_movement_flow_gives_the_same_bits_with_other_workers_and_partitions(tmp_path):
    example = example_folder()
    opening, exits = example / "previous-year", example / "exits.csv"
    direct = run_movement(MovementInputs(opening, example, exits), Job(Workers(1)), out=tmp_path / "direct")
    spread = ("--workers", 2, "--partition-rows", 200)
    done = makeham("movement", opening, example, "--exits", exits, "--out", tmp_path / "flow", *spread)
    assert done.returncode == 0, done.stderr
    assert summary_of(tmp_path / "flow") == direct.summary


@pytest.mark.slow
def test_the_profit_flow_publishes_an_incomplete_result_once(tmp_path):
    policies = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\n"
    run_file = write_run(tmp_path, policies + "1,term,50,0,3,100000,400\n2,term,-5,0,3,100000,400\n")
    direct = run_profit(run_file, Job(Workers(1)), out=tmp_path / "direct")
    done = makeham("profit", run_file, "--out", tmp_path / "flow")
    assert done.returncode == 3, done.stderr
    assert summary_of(tmp_path / "flow") == direct.summary
    assert makeham("profit", run_file, "--out", tmp_path / "flow").returncode == 2


@pytest.mark.slow
def test_the_comparison_flow_publishes_and_then_says_that_they_differ(tmp_path):
    for name, reserve in (("a.csv", 100), ("b.csv", 103)):
        (tmp_path / name).write_text(f"policy_id,bel\n1,{reserve}\n")
    done = makeham("compare", "a.csv", "b.csv", "--figure", "bel", cwd=tmp_path)
    assert done.returncode == 4, done.stderr
    assert summary_of(tmp_path / "results" / "comparison")["figures"]["bel"]["difference"] == 3
