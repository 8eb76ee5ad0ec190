"""From a maximum to covariances, intervals, tests, bootstraps and predictions."""
