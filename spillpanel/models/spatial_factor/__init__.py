"""Spatial dynamic panels with common factors."""
