"""From a model and a study to a `Fit`, and from that to intervals, tests, bootstraps and predictions."""
