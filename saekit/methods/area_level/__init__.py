"""Models for a table with one row for each area."""
