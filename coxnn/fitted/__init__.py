"""Internal: the value that `fit` returns to an estimator, as plain arrays, and its predictions."""
