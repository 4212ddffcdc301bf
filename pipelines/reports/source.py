"""Reading a results folder. A file that grows with the book is never read whole."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.reports.units import Units
from pipelines.runtime.publishing.files import read_csv
from pipelines.runtime.storage import Folder, filesystem
from schemas.errors import InputError
from schemas.settings.run import FORMAT

EARLIER_SUMMARY, EARLIER_GROUPS = "earlier_summary.json", "earlier_groups.csv"


@dataclass(frozen=True)
class Source:
    folder: Folder
    manifest: dict[str, Any]
    summary: dict[str, Any]

    @classmethod
    def open(cls, folder: Folder) -> Self:
        if not folder.exists("manifest.json"):
            raise InputError(
                f"{folder.location} is not a results folder: it has no manifest.json. "
                "Give the folder that a run wrote, such as results/2026-12-31."
            )
        with reading(folder, "manifest.json"):
            manifest = json.loads(folder.read("manifest.json"))
        if not (
            isinstance(manifest, dict) and isinstance(manifest.get("format"), int) and "kind" in manifest
        ):
            raise InputError(
                f"{folder.location} is not a results folder: its manifest.json is not Makeham's."
            )
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{folder.location} holds results in format {manifest['format']}, and this version of Makeham "
                f"reads up to format {FORMAT}. Upgrade Makeham."
            )
        with reading(folder, "summary.json"):
            return cls(folder, manifest, json.loads(folder.read("summary.json")))

    @property
    def valuation_date(self) -> date:
        return date.fromisoformat(self.summary["valuation_date"])

    @property
    def report_settings(self) -> dict[str, Any]:
        """`[report]`. A movement's is its closing run's."""
        return self.manifest.get("closing", self.manifest).get("settings", {}).get("report", {})

    @property
    def units(self) -> Units:
        units = Units.of(self.report_settings)
        # One policy's profits would be nil in thousands.
        return units if self.summary.get("policy_id") is None else Units(units.currency)

    @property
    def earlier(self) -> dict[str, Any] | None:
        """The summary of the valuation that this one is compared with."""
        if "compared_with" not in self.manifest:
            return None
        with reading(self.folder, EARLIER_SUMMARY):
            return json.loads(self.folder.read(EARLIER_SUMMARY))

    def csv(self, name: str, text_columns: Collection[str] = (), most: int | None = None) -> pd.DataFrame:
        """The file's rows, or the first `most` of them."""
        with reading(self.folder, name):
            return read_csv(self.folder.read(name) if most is None else self._head(name, most), text_columns)

    def parquet(self, name: str) -> pd.DataFrame:
        """A file, or a folder of parts."""
        system, path = filesystem(f"{self.folder.location}/{name}")
        with reading(self.folder, name):
            parts = [part for part in sorted(system.find(path)) if part.endswith(".parquet")] or [path]
            tables = [pq.ParquetFile(pa.BufferReader(system.cat_file(part))).read() for part in parts]
            return pa.concat_tables([t for t in tables if len(t)] or tables[:1]).to_pandas()

    def _head(self, name: str, most: int) -> bytes:
        lines, ended, quotes = [], 0, 0
        with self.folder.open(name) as file:
            while ended <= most and (line := file.readline()):
                lines.append(line)
                quotes += line.count(b'"')
                ended += quotes % 2 == 0  # a line break within quotes does not end a row
        return b"".join(lines)


@contextmanager
def reading(folder: Folder, name: str) -> Iterator[None]:
    remedy = "Restore it, or run the job again."
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{folder.location} has no {name}. {remedy}") from None
    except InputError:
        raise
    except (KeyError, TypeError) as error:
        raise InputError(f"The results in {folder.location} are damaged ({error!r}). {remedy}") from None
    except ValueError as error:
        raise InputError(f"{folder.location}/{name} is damaged ({error}). {remedy}") from None
