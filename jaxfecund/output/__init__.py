"""Summaries, plots, the HTML report and the saved format."""
