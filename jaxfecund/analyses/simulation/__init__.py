"""Simulating one study, simulating many, and finding a sample size by simulation."""
