"""Instruments, the one solver, and the tests that come with it."""
