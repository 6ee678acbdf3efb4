"""One Gauss-Newton pass: propagate, filter and smooth about the reference, which then moves."""
