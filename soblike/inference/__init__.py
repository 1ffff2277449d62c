"""The Cobaya components, and fits from Python."""
