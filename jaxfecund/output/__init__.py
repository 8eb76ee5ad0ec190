"""Presenting results: summaries, plots, tables for journals, HTML reports and saved fits."""
