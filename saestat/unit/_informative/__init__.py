"""The nested-error model under informative sampling."""
