"""Comparing fits of the same couples."""
