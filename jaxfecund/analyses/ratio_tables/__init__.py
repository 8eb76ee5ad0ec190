"""A paper's table of crude and adjusted ratios."""
