"""Keeping what each partition came to, so that a run that is cut short need not start again."""

import hashlib
import hmac
import json
import os
import pickle
import secrets
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pipelines.inputs.run import Run
from pipelines.jobs.manifest import input_records
from pipelines.readers.policies import PolicySurvey
from pipelines.runtime.publishing.folder import SCRATCH
from pipelines.runtime.storage import Folder
from pipelines.runtime.version import code_versions
from valuation.compiled import user_cache

_SIGNATURE_BYTES = _SECRET_BYTES = 32


def run_key(run: Run, survey: PolicySurvey) -> str:
    """The same for two runs only if their code, settings, inputs' contents and partitions are."""
    facts = [
        code_versions(),
        run.settings.model_dump(mode="json"),
        [(record.name, record.sha256) for record in input_records(run, survey)],
        [partition.extent for partition in survey.partitions],
    ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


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

    def save(self, number: int, result: Any, files: Mapping[str, Any]) -> None:
        """Write a partition's `files`, and then the record that it is finished."""
        for name, data in files.items():
            self.draft.write(name, data)
        checksums = {name: zlib.crc32(data) for name, data in files.items()}
        record = pickle.dumps(Saved(result, self.attempt, checksums), protocol=5)
        self.draft.write(_name(number), self._signature(number, record) + record)

    def load(self, number: int) -> Saved | None:
        """What was saved, or None unless it and its files are whole."""
        with suppress(FileNotFoundError):
            signed = memoryview(self.draft.read(_name(number)))
            signature, record = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
            if hmac.compare_digest(signature, self._signature(number, record)):
                saved = pickle.loads(record)
                if all(zlib.crc32(self.draft.read(name)) == each for name, each in saved.checksums.items()):
                    return saved
        return None

    def _signature(self, number: int, record: bytes | memoryview) -> bytes:
        return hmac.digest(self.secret + number.to_bytes(8), record, "sha256")


def _name(number: int) -> str:
    return f"{SCRATCH}/checkpoint-{number}"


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
