"""Internal. The analysis of change between two valuations."""

from pipelines.jobs.movement.stages import MovementInputs, run_movement

__all__ = ["MovementInputs", "run_movement"]
