"""From a formula and data to design arrays, and from restrictions to matrices."""
