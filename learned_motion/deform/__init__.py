"""Deformations as pull fields in voxels, shaped (batch, component, [z,] y, x)."""
