"""The dataset type and every file format."""
