"""Internal. Sorting the rows read into valued, expired and rejected."""

from pipelines.inputs.screening.screen import Screened, check_columns, screen

__all__ = ["Screened", "check_columns", "screen"]
