"""Compiled maths, one job a file. Units are mm, GeV, T and ns."""
