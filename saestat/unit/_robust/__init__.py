"""The outlier-robust EBLUP and the M-quantile estimator."""
