"""Opening reports as a reader would: in Chromium, and in LibreOffice."""

import os
import re
import shutil
import subprocess
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

_OFFLINE = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


def program(*names):
    """The first of these on the path. Without one a test skips, except in CI, which must install it."""
    for name in names:
        if found := shutil.which(name):
            return found
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    return give_up(f"{names[0]} is not installed")


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


def open_page(browser, path):
    """The page once its charts are drawn, and a list of its errors, dialogs and requests."""
    page, faults, address = browser.new_page(), [], Path(path).as_uri()
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url != address and faults.append(request.url))
    page.goto(address)
    for chart in page.locator(".chart").all():
        chart.locator("svg[viewBox]").first.wait_for()
    return page, faults


def sheets_of(path):
    """Each sheet's rows, with the values stored in the file."""
    with CalamineWorkbook.from_path(path) as book:
        return {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
        }


def headlines_of(sheets):
    return {row[0]: row[1] for row in sheets["Summary"] if row[1:2] not in ([], [""])}


def recalculated(paths, scratch):
    """`sheets_of` each workbook after LibreOffice has worked it out. The stored results are taken out first."""
    scratch.mkdir()
    bare = [scratch / f"{number}.xlsx" for number in range(len(paths))]
    for path, copy in zip(paths, bare, strict=True):
        with zipfile.ZipFile(path) as given, zipfile.ZipFile(copy, "w") as stripped:
            for name in given.namelist():
                stripped.writestr(name, re.sub(rb"</f><v>[^<]*</v>", b"</f>", given.read(name)))
    return [sheets_of(copy) for copy in saved_as("xlsx", bare, scratch)]


def saved_as(suffix, paths, scratch):
    """The copies of these workbooks that LibreOffice saves, in the format of that suffix."""
    soffice = program("soffice", "libreoffice")
    profile = f"-env:UserInstallation={(scratch / 'profile').as_uri()}"
    command = [soffice, profile, "--headless", "--convert-to", suffix, "--outdir", scratch / "done", *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    return [scratch / "done" / f"{path.stem}.{suffix}" for path in paths]


def page_table(folder, title):
    text = (folder / "report.html").read_text(encoding="utf-8")
    table = re.search(rf'<table aria-label="{title}".*?</table>', text, re.DOTALL)[0]
    rows = [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", table)]
    return pd.DataFrame(rows[1:], columns=rows[0])


def sheet_table(sheets, name):
    return pd.DataFrame(sheets[name][3:], columns=sheets[name][2])
