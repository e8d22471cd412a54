"""The saved form of models, results and estimates."""
