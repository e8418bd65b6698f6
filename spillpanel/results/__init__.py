"""The base result, its tests and its summary."""
