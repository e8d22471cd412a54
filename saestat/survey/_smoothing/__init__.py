"""Smoothing of sampling variances."""
