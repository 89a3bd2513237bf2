"""Learn the default model: tensors in, a `SpatialTemporalGP` out. Read `em.py` first."""
