"""MSEs, intervals and benchmarking for any predictor: arrays in, arrays out."""
