"""What is built on fits, such as comparisons and simulations, and the estimates that need none."""
