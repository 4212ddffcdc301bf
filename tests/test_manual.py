"""The manual holds: its links lead somewhere, and its run files, commands and Python all run."""

import os
import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main

from pipelines.command.app import app
from pipelines.command.starting.toml_text import toml_value
from tests.pipelines.test_mortality_fit import database_files, saved
from tests.runs import printed, summary_of
from tests.test_product_pages import POLICY

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
LEAST_RUN = {
    "valuation_date": date(2026, 12, 31),
    "policies": {"path": "policies.csv"},
    "mortality": {"tables": [{"table": "soa:3287"}]},
    "interest": {"model": "flat", "rate": 0.04},
    "products": {"TERM": {"type": "term"}},
}
FURTHER_COLUMNS = {
    **{"status": "IF", "entry_year": 2024, "entry_month": 6, "maturity_date": "2034-06-01"},
    **{"sa_000": 10, "monthly_premium": 100, "PPT": 10, "AGENT_STATE": "NY", "Previous status": "IF"},
}
OWN_COLUMNS = {
    "issue_age_2": ["SECOND_DEATH"],
    "fund_value": ["BOND", "SAVINGS", "RATCHET"],
    "declared_bonus": ["WP"],
}
JOBS = ("value", "movement", "profit", "compare")


def blocks(text, *languages):
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", text, re.DOTALL)


def commands(text):
    lines = "".join(blocks(text, "sh", "console")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1 + line.startswith("$") :]
        for line in lines
        if re.match(r"(\$ )?makeham ", line)
    ]


def test_every_link_leads_to_a_page_and_a_heading():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            page = (path.parent / target).resolve() if target else path
            if not page.exists() or (anchor and anchor not in anchors(page)):
                broken.append((path.name, target, anchor))
    assert broken == []


def test_every_command_and_flag_exists():
    shown = [words for text in PAGES.values() for words in commands(text)]
    assert len(shown) > 20
    for words in shown:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        command.make_context("makeham", words)


def pages_with(language, but):
    names = [path for path, text in PAGES.items() if blocks(text, language) and path.stem != but]
    return pytest.mark.parametrize("page", names, ids=lambda path: path.stem)


def merged(base, more):
    """A snippet may add to what an earlier one began. A model of interest or a source of policies stands alone."""
    is_table = isinstance(base, dict) and isinstance(more, dict)
    if not is_table or {"model", "path", "database"} & set(more):
        return more
    return base | {key: merged(base.get(key), value) for key, value in more.items()}


def save_run(settings):
    Path("valuation.toml").write_text(
        "\n".join(f"{key} = {toml_value(each)}" for key, each in settings.items())
    )


def save_extracts(products):
    """A policy of each product, in each of the forms that the manual names."""
    book = pd.DataFrame([POLICY | {"policy_id": code, "product": code} for code in products])
    for name, holders in OWN_COLUMNS.items():
        book[name] = pd.Series(45, book.index).where(book["product"].isin(holders))
    for folder in ("extract", "extracts", "results/2026-12-31"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    for name in ("policies.csv", "extracts/2026-12-31.csv"):
        book.assign(**FURTHER_COLUMNS).to_csv(name, index=False)
    coded = book.rename(columns={"policy_id": "POL_NO", "annual_premium": "PREM"}).assign(sex=1, MODE="M")
    coded.assign(**FURTHER_COLUMNS).to_csv("extract/first.csv", index=False)
    book.to_parquet("results/2026-12-31/snapshot.parquet")
    with closing(sqlite3.connect("book.db")) as database:
        book.assign(as_at="2026-12-31").to_sql("inforce", database, if_exists="replace", index=False)


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """The working folder of a reader who has every file that the manual names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BOOK_URL", "sqlite:///book.db")
    printed("init", "demo")
    shutil.copy("demo/swaps.csv", ".")
    for name in ("curve.csv", "down.csv"):
        Path(name).write_text("term,rate\n1,0.031\n5,0.030\n150,0.036\n")
    Path("recovery.csv").write_text(*blocks(PAGES[ROOT / "docs" / "definitions.md"], "csv"))
    pd.DataFrame({"age": range(121), "rate": 0.002}).to_csv("incidence.csv", index=False)
    ages, years = np.meshgrid(np.arange(55, 90), np.arange(1970, 2020))
    deaths = 1e5 * np.exp(-11 + 0.1 * ages - 0.015 * (years - 2000) + 0.02 * np.sin(years))
    table = pd.DataFrame({"year": years.ravel(), "age": ages.ravel(), "deaths": deaths.ravel()})
    database_files(tmp_path, table=pd.read_csv(saved(tmp_path, table.assign(central_exposure=1e5))))
    save_extracts(LEAST_RUN["products"])
    save_run(LEAST_RUN)


@pytest.mark.slow
@pytest.mark.usefixtures("readers_folder")
@pages_with("toml", but="writing-a-product")  # which test_product_pages.py runs whole
def test_every_run_file_snippet_values_a_policy_of_each_product(page):
    printed("value", ".", "--direct", "--valuation-date", "2025-12-31")
    settings = LEAST_RUN
    for snippet in map(tomllib.loads, blocks(PAGES[page], "toml")):
        settings = merged(settings, snippet)
        for product in settings["products"].values():
            product.setdefault("type", "endowment")
        save_extracts(settings["products"])
        save_run(settings)
        printed("value", ".", "--direct", "--out", "out", "--overwrite")
        assert summary_of("out")["rows"]["valued"] == len(settings["products"])


@pytest.mark.slow
@pytest.mark.usefixtures("readers_folder")
@pages_with("python", but="scheduling")  # which test_schedule.py runs on a server
def test_every_python_snippet_runs(page):
    ended = subprocess.run(
        [sys.executable, "-c", "".join(blocks(PAGES[page], "python"))],
        env=os.environ | {"PREFECT_HOME": str(Path.cwd() / "prefect")},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("readers_folder")
def test_the_commands_run_and_give_the_year_ends_figures():
    """Those that need a server are in `test_manuals_servers.py` and `test_schedule.py`."""
    printed("value", ".", "--direct", "--out", "first")
    shutil.rmtree("results")
    shutil.move("first", "results/2026-12-31")
    reserves = pd.read_parquet("results/2026-12-31/policies.parquet")[["policy_id", "reserve"]]
    reserves.set_axis(["POL_NO", "BEL"], axis=1).to_excel("old-system.xlsx", index=False)
    lesson = PAGES[ROOT / "docs" / "writing-a-product.md"]
    year_end = PAGES[ROOT / "docs" / "year-end.md"]
    for text in PAGES.values():
        if text is lesson:
            Path("valuation.toml").write_text("\n".join(blocks(lesson, "toml")))
            Path("policies.csv").write_text(*blocks(lesson, "csv"))
        for words in commands(text):
            if words[0] == "init":
                shutil.rmtree(words[1])
            if words[0] != "schedule" and not any("://" in word for word in words):
                printed(*words, *["--direct", "--overwrite"] * (words[0] in JOBS))
    steps = pd.read_csv("demo/results/movement-2026-12-31/movement.csv", index_col="step")["amount"]
    stated = re.findall(r"^\| `(\w+)` \| (−?[\d,]+) \|", year_end, re.MULTILINE)
    assert {
        step: int(amount.replace(",", "").replace("−", "-")) for step, amount in stated
    } == steps.round().to_dict()
