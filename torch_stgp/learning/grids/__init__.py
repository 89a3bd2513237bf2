"""The default model of images on a lattice."""
