"""The options of a fit."""

DIRECTIONS = ("auto", "order", "time", "up", "down")
