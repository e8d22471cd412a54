"""The nested-error model with clusters within its areas, or regions above them."""
