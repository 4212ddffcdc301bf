"""What valid input is: the run file, policies, tables, curves and results."""

from schemas.errors import InputError

__all__ = ["InputError"]
