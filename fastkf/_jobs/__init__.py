"""Fitting files: in chunks, many at a time, resumably, and on Dask."""
