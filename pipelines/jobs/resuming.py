"""Keeping what each partition came to, so that a run that is cut short need not start again."""

import hashlib
import hmac
import json
import os
import pickle
import secrets
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from pipelines.inputs.run import Run
from pipelines.jobs.job import Job
from pipelines.jobs.manifest import input_records
from pipelines.readers.policies import PolicySurvey
from pipelines.runtime.publishing.folder import SCRATCH
from pipelines.runtime.storage import Folder
from pipelines.runtime.version import code_versions
from valuation.fingerprints import user_cache

_SIGNATURE_BYTES = _SECRET_BYTES = 32


Files = Mapping[str, Any]
"""Their contents, by name."""


def run_key(job: object, *inputs: tuple[Run | None, PolicySurvey]) -> str:
    """The same for two runs only if their code, settings, inputs' contents and partitions are.

    `job` is the command, with any options that bear on its results.
    """
    facts: list[Any] = [code_versions(), job]
    for run, survey in inputs:
        records = input_records(run, survey) if run else survey.files
        facts += [
            run and run.settings.model_dump(mode="json"),
            [(record.name, record.sha256) for record in records],
            [partition.extent for partition in survey.partitions],
        ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Done:
    """What some partitions came to, and how many of them an earlier run had finished."""

    result: Any
    reused: int

    def __add__(self, other: Self) -> Self:
        return type(self)(self.result + other.result, self.reused + other.reused)


class Saved(NamedTuple):
    result: Any
    attempt: str
    checksums: dict[str, int]


@dataclass(frozen=True)
class Checkpoints:
    """Finished partitions in a draft.

    Others may be able to write to the draft's storage, and unpickling runs code. So each checkpoint is signed
    with a secret that is kept elsewhere, and one that is forged, cut short or another run's is never opened.
    """

    draft: Folder
    secret: bytes = field(repr=False)
    attempt: str = field(default_factory=secrets.token_hex)
    """Tells this run's checkpoints, which a lost worker may leave, from an earlier run's."""

    @classmethod
    def of(cls, draft: Folder, key: str) -> "Checkpoints":
        return cls(draft, hmac.digest(_users_secret(), key.encode(), "sha256"))

    def add_up(
        self, job: Job, work: Callable[[int, Any], tuple[Any, Files]], items: Sequence[Any], stage: str = ""
    ) -> Done:
        """The sum of `work(number, item)`, which also gives files to write. A job's stages need names to differ."""
        return job.add_up(partial(self._once, work, stage), list(enumerate(items)))

    def _once(
        self, work: Callable[[int, Any], tuple[Any, Files]], stage: str, numbered: tuple[int, Any]
    ) -> Done:
        """Runs on a worker, perhaps twice: it writes the same bytes to the same names each time."""
        name = f"{SCRATCH}/checkpoint-{stage}{numbered[0]}"
        if saved := self._load(name):
            return Done(saved.result, reused=int(saved.attempt != self.attempt))
        result, files = work(*numbered)
        for file, data in files.items():
            self.draft.write(file, data)
        checksums = {file: zlib.crc32(data) for file, data in files.items()}
        record = pickle.dumps(Saved(result, self.attempt, checksums), protocol=5)
        self.draft.write(name, self._signature(name, record) + record)
        return Done(result, reused=0)

    def _load(self, name: str) -> Saved | None:
        """What was saved, or None unless it and its files are whole."""
        with suppress(FileNotFoundError):
            signed = memoryview(self.draft.read(name))
            signature, record = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
            if hmac.compare_digest(signature, self._signature(name, record)):
                saved = pickle.loads(record)
                if all(zlib.crc32(self.draft.read(file)) == each for file, each in saved.checksums.items()):
                    return saved
        return None

    def _signature(self, name: str, record: bytes | memoryview) -> bytes:
        return hmac.digest(self.secret + name.encode(), record, "sha256")


def _users_secret() -> bytes:
    """Made on first use. With nowhere private to keep it, each run has its own, and nothing is reused."""
    secret = secrets.token_bytes(_SECRET_BYTES)
    with suppress(OSError, RuntimeError):
        path = user_cache() / "checkpoint.key"
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            status = os.fstat(file.fileno())
            if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
                return secret
            if status.st_size < _SECRET_BYTES:
                file.write(secret)  # of two first runs, both read back the earlier's
            file.seek(0)
            return file.read(_SECRET_BYTES)
    return secret
