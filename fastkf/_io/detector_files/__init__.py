"""Detector files in TOML, read and written."""
