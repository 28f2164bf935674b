"""The stages of a config with a [data] section."""
