"""The linear mixed models for units: nested error, pseudo-EBLUP and two-level."""
