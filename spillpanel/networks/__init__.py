"""Networks: how they are built, read and laid over the data."""
