"""Each area from its own sample alone."""
