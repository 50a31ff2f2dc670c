"""The four kinds of path, each with its estimator."""
