"""Turn the dicts that connectedness and shock results held in format 1 into today's records."""
