"""Remove fixed effects, by absorbing them or by forward deviations."""
