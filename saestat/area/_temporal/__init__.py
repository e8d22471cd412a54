"""The Fay-Herriot model over several periods."""
