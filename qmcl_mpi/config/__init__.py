"""The keys of a config, their checks, and reading them from TOML."""
