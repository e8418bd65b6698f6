"""Panels, periods and networks."""
