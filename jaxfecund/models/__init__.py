"""Frozen specifications that turn a study into a problem for the engine, and that predict and sample."""
