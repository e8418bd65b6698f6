"""Kernels on arrays. Variables run along the first axis and rows along the second."""
