"""The Monte Carlo. It shares the field look-up with the fitter, and no transport or noise code."""
