"""Internal. Why a reserve moved between two dates."""

from valuation.movement.assumptions import with_returns_of
from valuation.movement.exits import ExitRecords
from valuation.movement.experience import Experience, measure_experience

__all__ = ["ExitRecords", "Experience", "measure_experience", "with_returns_of"]
