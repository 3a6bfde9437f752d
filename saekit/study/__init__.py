"""The study file: a whole estimation and its release, described in TOML."""
