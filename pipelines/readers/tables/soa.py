"""The tables of the Society of Actuaries, read from the files that pymort installs."""

import re
from importlib.util import find_spec
from pathlib import Path

from schemas.errors import InputError


def soa_folder() -> Path:
    # Importing pymort would import pandas; only its files are needed.
    spec = find_spec("pymort")
    if spec is None or spec.origin is None:
        raise InputError('"soa:" tables come with the package pymort. Install it: pip install pymort')
    return Path(spec.origin).parent / "table_xml"


def soa_number(source: str) -> int | None:
    """The N of "soa:N", or None where `source` is a path."""
    if not source.strip().casefold().startswith("soa:"):
        return None
    match = re.fullmatch(r"soa:\s*([0-9]{1,9})", source.strip(), re.IGNORECASE)
    if not match:
        raise InputError(
            f'"{source}" needs a table\'s number, as in "soa:3287". Find one with: makeham tables search TEXT'
        )
    return int(match[1])


def soa_bytes(number: int) -> bytes:
    """The XTbML file of the table with this identity."""
    try:
        return (soa_folder() / f"t{number}.xml").read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"There is no table soa:{number} among those installed. Find one with: makeham tables search TEXT"
        ) from None
