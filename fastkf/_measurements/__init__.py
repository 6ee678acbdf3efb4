"""From the user's columns to calibrated measurements. A kind of readout is one module."""
