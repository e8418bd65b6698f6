"""The estimate against relabelled networks."""
