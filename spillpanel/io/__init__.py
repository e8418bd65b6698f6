"""Read tables from files, and write files whole."""
