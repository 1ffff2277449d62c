"""Configuration, stages, checkpoints and MPI."""
