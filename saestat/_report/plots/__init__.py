"""Plots; they import matplotlib on use."""
