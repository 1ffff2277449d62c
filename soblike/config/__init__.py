"""The schema of a configuration, one file a section."""
