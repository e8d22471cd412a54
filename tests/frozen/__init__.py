"""Stored outputs and public names, against which every change is checked; see generate.py."""
