"""Learning hyperparameters, and keeping them in files."""
