"""What all models and results share."""
