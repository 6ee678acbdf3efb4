"""Magnetic fields: maps, their grids, and the look-up that kernels use."""
