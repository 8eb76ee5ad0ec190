"""Fecundability, the chance of conception per cycle, by maximum likelihood."""
