"""Planes, slabs and particles as validated objects, and the planes as flat tables."""
