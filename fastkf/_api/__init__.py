"""The Python interface: check the input, run kernels on threads, wrap the results."""
