"""From a table to a study: its layout, its columns' roles, its checks, and the cohort that a model is fitted to."""
