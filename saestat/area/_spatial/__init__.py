"""The spatial Fay-Herriot model."""
