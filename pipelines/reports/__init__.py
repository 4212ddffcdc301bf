"""Internal. The page and the workbook, made from a results folder alone."""

from pipelines.reports.writing import rebuild_reports, write_reports

__all__ = ["rebuild_reports", "write_reports"]
