"""The ideas that every method shares, each in one place."""
