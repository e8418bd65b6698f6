"""The linear-in-means model of peer effects, on any number of layers."""
