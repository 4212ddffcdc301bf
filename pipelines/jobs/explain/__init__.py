"""Internal. One policy's valuation, step by step, for the terminal and as a workbook of live formulas."""

from pipelines.jobs.explain.explanation import Explanation, explain_policy

__all__ = ["Explanation", "explain_policy"]
