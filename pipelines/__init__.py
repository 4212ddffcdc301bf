"""Reading, valuing and publishing. The public names load on first use, so that the command starts quickly."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Prefect reads these when it is imported, and sends analytics unless told not to.
for _name, _value in {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}.items():
    os.environ.setdefault(_name, _value)

if TYPE_CHECKING:
    from pipelines.flows import value_portfolio
    from pipelines.frame import value_frame
    from pipelines.readers.tables import load_scale, load_table

_HOMES = {
    "load_scale": "pipelines.readers.tables",
    "load_table": "pipelines.readers.tables",
    "value_frame": "pipelines.frame",
    "value_portfolio": "pipelines.flows",
}
__all__ = ["load_scale", "load_table", "value_frame", "value_portfolio"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pipelines' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
