"""The release, in a module of its own so that any layer can read it without importing the whole package."""

__version__ = "0.2.0"
