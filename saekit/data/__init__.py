"""Files to checked surveys, censuses, tables of areas and boundaries."""
