"""Who sends risk to whom among many series, from a vector autoregression."""
