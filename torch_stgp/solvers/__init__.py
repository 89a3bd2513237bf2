"""Inference as functions of tensors: complete panels, gaps, streams, and their gradients."""
