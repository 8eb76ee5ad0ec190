"""From a model and a study to an `Estimate`."""
