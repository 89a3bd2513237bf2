"""The default model on a lattice: how it is learnt, and how it is applied."""
