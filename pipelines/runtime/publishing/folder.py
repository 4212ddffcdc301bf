"""A results folder, which appears whole or not at all."""

import json
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pipelines.runtime.faults import RunError, explained
from pipelines.runtime.publishing.destination import MANIFEST, Destination
from pipelines.runtime.publishing.files import json_bytes
from pipelines.runtime.storage import UNFINISHED, Folder, is_url
from schemas.errors import InputError

SCRATCH = ".parts"
"""Within a draft: what partitions leave for the final step, and is not published."""


class Draft(Folder):
    """A folder that only the run itself makes, so that a worker can neither revive it nor keep a copy of its own."""

    def make_room(self, name: str) -> None:
        if not is_url(self.location) and not Path(self.location).is_dir():
            raise RunError(
                f"The draft {self.location} is not there. Keep it while the run lasts, and on several "
                "machines choose an --out that every worker has at the same path."
            )
        super().make_room(name)


@dataclass
class Publication:
    """The right to publish to one folder."""

    destination: Destination
    name: str = ""
    resumable: bool = False

    @property
    def drafts(self) -> Draft:
        return Draft(self.destination.drafts.location)

    def draft(self, key: str | None = None, keeping: Collection[str] = ()) -> Draft:
        """The folder to fill. One with a `key`, in hexadecimal, outlives a failed run.

        The next run with that key finds its scratch files, and those named in `keeping`.
        Each key has a folder of its own, so a killed run's last tasks cannot write into another's results.
        """
        self.name, self.resumable = key or secrets.token_hex(8), key is not None
        for other in {name.partition("/")[0] for name in self.drafts.names() if "/" in name} - {self.name}:
            Folder(f"{self.drafts.location}/{other}").delete()
        self.drafts.make_room(f"{self.name}/{MANIFEST}")
        for name in self._chosen.names().difference(keeping):
            if not name.startswith(f"{SCRATCH}/"):
                self._chosen.remove(name)
        return self._chosen

    @property
    def _chosen(self) -> Draft:
        return Draft(f"{self.drafts.location}/{self.name}")

    def _seal(self) -> set[str]:
        """List the draft's files in its manifest, which is how they are later told from a user's own."""
        draft = self._chosen
        Folder(f"{draft.location}/{SCRATCH}").delete()
        names = draft.names()
        files = {name for name in names if not name.endswith(UNFINISHED)} | {MANIFEST}
        for name in names - files:
            draft.remove(name)
        manifest = json.loads(draft.read(MANIFEST)) if MANIFEST in names else {"format": None, "kind": None}
        draft.write(MANIFEST, json_bytes(manifest | {"files": sorted(files)}))
        return files


def check_destination(out: str, *, overwrite: bool) -> None:
    """Refuse now what `publishing` would refuse, so that nothing slow is started in vain."""
    with explained():
        Destination.of(out).check(overwrite=overwrite)


@contextmanager
def publishing(out: str, *, overwrite: bool) -> Iterator[Publication]:
    """Lock `out`. The publication's draft becomes `out` if the block ends well."""
    with explained():
        destination = Destination.of(out)
        with destination.lock() as confirm_lock:
            # A run that was killed part-way never showed its results, so they are not finished ones.
            overwrite = destination.finish_publishing() or overwrite
            destination.check(overwrite=overwrite)
            publication, drafts = Publication(destination), destination.drafts
            had_drafts = bool(drafts.names())
            destination.make_drafts()
            try:
                yield publication
                confirm_lock()
                files = publication._seal()
                destination.check(overwrite=overwrite)
                destination.check_room_for(files)
            except BaseException as error:
                worth_keeping = publication.resumable if publication.name else had_drafts
                if not worth_keeping or (publication.name and isinstance(error, InputError)):
                    with suppress(Exception):  # the first failure is the one to report
                        confirm_lock()
                        drafts.delete()
                raise
            confirm_lock()
            destination.publish(publication.name, files)
            drafts.delete()
