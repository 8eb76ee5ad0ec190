"""The report: one HTML file that needs no other file and no network."""

from jaxfecund.output.reports.page import Contents, write_report

__all__ = ["Contents", "write_report"]
