"""The report: one HTML file that needs no other file and no network."""

from jaxfecund.output.reports.page import write_report

__all__ = ["write_report"]
