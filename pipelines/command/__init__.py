"""The `makeham` command. Each subcommand imports what it needs when it runs, so that help is quick."""

from pipelines.command import analysis, reporting, scheduling, starting, tables, valuing
from pipelines.command.app import main

__all__ = ["analysis", "main", "reporting", "scheduling", "starting", "tables", "valuing"]
