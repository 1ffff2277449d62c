"""Pure-B bandpowers, their windows and their covariance."""
