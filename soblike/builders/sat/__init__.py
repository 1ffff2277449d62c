"""The SAT survey: bands, depth, weights and filters."""
