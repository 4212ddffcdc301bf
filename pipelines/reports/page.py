"""A document as one HTML page, which holds its own chart library and makes no request."""

from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from pipelines.reports.document import TEXT_KINDS, Chart, Document, Kind, Table
from pipelines.reports.formats import legible, shown
from pipelines.reports.page_charts import figure_of

_LONGEST_TEXT = 400
_LIBRARY_PLACE = b"<script></script>"


def page_bytes(document: Document) -> bytes:
    page = _template().render(document=document).encode()
    return page.replace(_LIBRARY_PLACE, b"<script>" + _plotly() + b"</script>", 1)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"shown": _shown, "figure": figure_of}
    environment.tests |= {
        "table": lambda part: isinstance(part, Table),
        "chart": lambda part: isinstance(part, Chart),
        "figures": lambda kind: kind not in TEXT_KINDS,
    }
    template, style = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css")
    )
    return environment.from_string(template, {"style": style})


def _shown(value: Any, kind: Kind = "text", most: int = _LONGEST_TEXT) -> str:
    return legible(shown(value, kind), most)


def _plotly() -> bytes:
    """Read from the installed package, which is slow to import."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The reports need plotly. Install Makeham with its dependencies.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
