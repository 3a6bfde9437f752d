"""Poverty maps: a household model carried to every household of a census."""
