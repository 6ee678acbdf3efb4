"""Alignment: what each fitted track adds to the normal equations of the planes' positions."""
