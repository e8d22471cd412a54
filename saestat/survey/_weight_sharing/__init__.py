"""Synthetic estimation by weight sharing."""
