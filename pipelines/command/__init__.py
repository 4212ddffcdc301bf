"""Internal. The `makeham` command. A subcommand imports what it needs as it runs, so help is quick."""

from pipelines.command import analysis, reporting, scheduling, starting, tables, valuing
from pipelines.command.app import main

__all__ = ["analysis", "main", "reporting", "scheduling", "starting", "tables", "valuing"]
