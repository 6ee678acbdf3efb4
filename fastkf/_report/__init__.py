"""Figures, tables and web pages of fitted tracks."""
