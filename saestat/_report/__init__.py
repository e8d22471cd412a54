"""Summaries, comparisons, plots and export."""
