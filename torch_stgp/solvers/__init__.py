"""Inference as functions of tensors: complete grids, gaps, streams, and their gradients."""
