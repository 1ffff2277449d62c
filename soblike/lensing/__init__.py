"""From LAT maps and mass tracers to the lensing B-mode template."""
