"""The manual holds: its links lead somewhere, its run files are valid, and its commands exist or run."""

import re
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import typer.main

from pipelines.command.app import app
from schemas.settings.run import parse_settings
from tests.runs import printed

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
LEAST_RUN = {
    "valuation_date": "2026-12-31",
    "mortality": {"tables": [{"table": "soa:3287"}]},
    "interest": {"model": "flat", "rate": 0.04},
}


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


@pytest.mark.parametrize(
    "page", [path for path, text in PAGES.items() if blocks(text, "toml")], ids=lambda path: path.stem
)
def test_every_run_file_snippet_is_valid(page):
    """A snippet may add to a product that an earlier one began."""
    products = {}
    for snippet in map(tomllib.loads, blocks(PAGES[page], "toml")):
        for code, own in snippet.get("products", {}).items():
            products[code] = own if "type" in own else products.get(code, {"type": "endowment"}) | own
        unfinished = [
            code for code, own in products.items() if own["type"] == "custom" and "payments" not in own
        ]
        parse_settings(
            LEAST_RUN | snippet | {"products": {c: p for c, p in products.items() if c not in unfinished}},
            page.name,
        )
    assert not unfinished


def test_every_command_and_flag_exists():
    shown = [words for text in PAGES.values() for words in commands(text)]
    assert len(shown) > 20
    for words in shown:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        command.make_context("makeham", words)


@pytest.mark.slow
def test_the_commands_on_the_example_run_and_give_the_year_ends_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed("init", "demo")
    for words in (words for text in PAGES.values() for words in commands(text)):
        if words[0] in ("tables", "products") or (words[0] != "init" and words[1].startswith("demo")):
            printed(*words, *["--direct"] * (words[0] in ("value", "movement", "profit")))
    steps = pd.read_csv("demo/results/movement-2026-12-31/movement.csv", index_col="step")["amount"]
    stated = re.findall(r"^\| `(\w+)` \| (−?[\d,]+) \|", PAGES[ROOT / "docs" / "year-end.md"], re.MULTILINE)
    assert {
        step: int(amount.replace(",", "").replace("−", "-")) for step, amount in stated
    } == steps.round().to_dict()
