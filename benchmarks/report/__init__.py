"""Published results as the tables of the docs."""

from benchmarks.report.formats import markdown

__all__ = ["markdown"]
