"""Internal. The `makeham` command. A subcommand imports what it needs as it runs, so help is quick."""

from pipelines.command import analysis, comparing, products, reporting, scheduling, tables, valuing
from pipelines.command.app import main
from pipelines.command.starting import commands as starting

__all__ = [
    "analysis",
    "comparing",
    "main",
    "products",
    "reporting",
    "scheduling",
    "starting",
    "tables",
    "valuing",
]
