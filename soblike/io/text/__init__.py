"""Text files: numeric tables, YAML, and CosmoMC datasets."""
