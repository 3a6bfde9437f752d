"""The nested error model, fitted on the survey alone."""
