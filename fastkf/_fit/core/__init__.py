"""Nodes in, states out: one Gauss-Newton pass of the filter and smoother about a reference.

It knows no hypothesis. Those read and write the same records, between its stages.
"""
