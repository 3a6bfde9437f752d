"""What the reports say. Each section is a function from the results to HTML."""
