"""The public methods, a file each."""
