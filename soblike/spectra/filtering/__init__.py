"""Transfer functions, E-to-B leakage, and its removal from maps."""
