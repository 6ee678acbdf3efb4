"""A SIMD Kalman track fitter for charged particles in thick, magnetised material."""
