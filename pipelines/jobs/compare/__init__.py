"""Internal. Reconciling two sets of per-policy figures."""

from pipelines.jobs.compare.options import CompareOptions
from pipelines.jobs.compare.stages import run_comparison

__all__ = ["CompareOptions", "run_comparison"]
