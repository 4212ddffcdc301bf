"""Reading, valuing and publishing. The public names load on first use, so that the command starts quickly."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from pipelines.runtime.telemetry import NO_TELEMETRY

# The process may be the user's own, so what they have set stands. The command and our server allow no exception.
for _name, _value in NO_TELEMETRY.items():
    os.environ.setdefault(_name, _value)

if TYPE_CHECKING:
    from pipelines.flows.analysis import analyse_movement, profit_test_portfolio
    from pipelines.flows.value import value_portfolio
    from pipelines.jobs.fit import fit_mortality
    from pipelines.jobs.value.frame import value_frame
    from pipelines.readers.tables import load_scale, load_table

_HOMES = {
    "analyse_movement": "pipelines.flows.analysis",
    "fit_mortality": "pipelines.jobs.fit",
    "load_scale": "pipelines.readers.tables",
    "load_table": "pipelines.readers.tables",
    "profit_test_portfolio": "pipelines.flows.analysis",
    "value_frame": "pipelines.jobs.value.frame",
    "value_portfolio": "pipelines.flows.value",
}
__all__ = [
    "analyse_movement",
    "fit_mortality",
    "load_scale",
    "load_table",
    "profit_test_portfolio",
    "value_frame",
    "value_portfolio",
]

if not TYPE_CHECKING:  # so that type checkers still report a misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
        return getattr(import_module(_HOMES[name]), name)
