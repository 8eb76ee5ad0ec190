"""What a fit says of couples with given covariates."""
