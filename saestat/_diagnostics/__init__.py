"""The model checks that families share."""
