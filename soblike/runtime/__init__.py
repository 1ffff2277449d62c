"""Checkpoints, MPI and threads, the output folder and provenance. No physics."""
