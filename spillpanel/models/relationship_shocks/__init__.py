"""Demand and supply shocks of every relationship in a many-to-many market."""
