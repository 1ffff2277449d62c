"""Simulated skies and noise."""
