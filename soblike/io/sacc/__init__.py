"""Datasets in SACC files."""
