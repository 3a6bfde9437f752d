"""Files to checked surveys, censuses and boundaries; area codes; formulas."""
