"""The LAT survey, the tracers, and the template that they are expected to give."""
