"""Internal. The profit test of a book, or of one of its policies."""

from pipelines.jobs.profit.stages import run_profit

__all__ = ["run_profit"]
