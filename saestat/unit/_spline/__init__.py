"""The nested-error model with penalised splines."""
