"""Passes over the census: closed forms, simulation, replicates and executors."""
