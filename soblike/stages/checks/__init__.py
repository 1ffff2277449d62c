"""What the data say of their own faults: angles, gains and null tests."""
