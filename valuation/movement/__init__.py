"""Internal. Why a reserve moved between two dates."""

from valuation.movement.exits import ExitRecords
from valuation.movement.experience import Closing, Experience, measure_experience

__all__ = ["Closing", "ExitRecords", "Experience", "measure_experience"]
