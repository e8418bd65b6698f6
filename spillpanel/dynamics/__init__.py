"""How a shock travels: responses, impacts and stability."""
