"""The default model of a network of stations."""
