"""Configuration and files in, frozen descriptions out; and the checks of a run's inputs."""
