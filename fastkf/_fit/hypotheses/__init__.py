"""What is laid on top of least squares: a stop, a curl, outliers, photons."""
