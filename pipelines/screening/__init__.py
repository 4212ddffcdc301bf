"""Internal. Sorting the rows read into valued, expired and rejected."""

from pipelines.screening.screen import Screened, check_columns, screen

__all__ = ["Screened", "check_columns", "screen"]
