"""Maths that knows no detector: small matrices, the filter and smoother, sorting and threads."""
