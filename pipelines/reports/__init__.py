"""The page and the workbook, made from a results folder alone."""

from pipelines.reports.writing import write_reports

__all__ = ["write_reports"]
