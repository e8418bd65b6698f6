"""Turn the dicts that linear models' results held in format 1 into today's records."""
