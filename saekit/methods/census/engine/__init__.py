"""Passes over the census, which all poverty maps share."""
