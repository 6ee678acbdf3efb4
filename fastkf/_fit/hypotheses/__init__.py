"""What is laid on top of least squares if the data support it: a stop, a curl, outliers."""
