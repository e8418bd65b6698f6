"""Plots. Each takes ``ax=`` and returns the axes; matplotlib is imported on first use."""
