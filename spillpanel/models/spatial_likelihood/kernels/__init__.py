"""The likelihood, its determinants and its traces, on arrays."""
