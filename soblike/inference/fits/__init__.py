"""Best fits and chains of a Cobaya model, from Python."""
