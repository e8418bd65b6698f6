"""Dynamic panels with spillovers along several networks, for one group of units or several."""
