"""The steps of a run. They take descriptions, and never the configuration."""
