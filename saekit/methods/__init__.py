"""A folder for each family of methods, in the order of the lessons."""
