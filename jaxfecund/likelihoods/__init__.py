"""The mathematics: pure JAX functions of arrays, one file a family, and the designs."""
