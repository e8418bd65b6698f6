"""Spatial lag, Durbin and error models by likelihood."""
