"""Where compiled code is kept, and the key that tells one version of its source from another."""

import hashlib
import os
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from ((?:valuation|schemas|pipelines)[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _imports(module: Path) -> set[Path]:
    """The modules of ours from which `module` takes names."""
    found = set()
    for package, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        home = _ROOT.joinpath(*package.split("."))
        for name in re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names)):
            places = (home.with_suffix(".py"), home / f"{name}.py", home / name / "__init__.py")
            found.add(next(filter(Path.is_file, places), home / "__init__.py"))
    return set(filter(Path.is_file, found))


@cache
def fingerprint(module: Path, settings: str) -> str:
    """Of a module and all of ours that it imports: numba alone misses an edited callee or constant."""
    modules = [module]
    for each in modules:
        modules += sorted(_imports(each).difference(modules))
    return hashlib.sha256(b"\0".join([settings.encode(), *map(Path.read_bytes, modules)])).hexdigest()[:16]


def user_cache() -> Path:
    """Makeham's folder within the user's cache."""
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home) / "makeham"
