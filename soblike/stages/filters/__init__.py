"""What filters and holes do to the SAT maps, and the cleaning of their leakage."""
