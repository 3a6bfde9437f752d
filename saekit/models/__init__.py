"""Fits on the survey alone: arrays in, a frozen fit out."""
