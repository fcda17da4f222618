"""The text of `summary()` and of warnings."""
