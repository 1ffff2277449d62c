"""From SAT maps to bandpowers and their covariance."""
