"""What every model promises. No test here names a model; see helpers/cases.py."""
