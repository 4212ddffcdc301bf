"""A file that a command is given, outside any run."""

from pipelines.runtime.faults import raise_if_storage_failed
from pipelines.runtime.storage import filesystem, redact
from schemas.errors import InputError, MissingInputError


def read_file(path: str) -> bytes:
    files, location = filesystem(path)
    try:
        return files.cat_file(location)
    except OSError as error:
        raise_if_storage_failed(error, path)
        if isinstance(error, FileNotFoundError):
            raise MissingInputError(f"{redact(path)} does not exist.") from None
        raise InputError(f"{redact(path)} can't be read: {error.strerror or redact(str(error))}.") from None
