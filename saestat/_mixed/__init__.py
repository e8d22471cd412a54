"""Normal mixed models with several effects, on arrays: one likelihood and one MSE for all."""
