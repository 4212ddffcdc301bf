"""Internal. The profit test of a book, or of one of its policies."""

from pipelines.profit.stages import run_profit

__all__ = ["run_profit"]
