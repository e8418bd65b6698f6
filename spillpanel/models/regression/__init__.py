"""Regressions with absorbed effects."""
