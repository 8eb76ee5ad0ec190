"""From a model and a study, or from given values, to an `Estimate`."""
