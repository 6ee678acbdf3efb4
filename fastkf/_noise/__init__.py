"""The process noise Q of one step: dQ/dl = s (F' Q + Q F'^T) + dq, with Q(0) = 0.

That is Eq. 10 of Bhattacharya, Banerjee and Mondal, "Analytical computation of process noise matrix
in Kalman filter for fitting curved tracks in magnetic field within dense, thick scatterers", which
this package calls "the paper". `methods` is the way in.

    l    the step's length in z, in any unit L (mm in the fit); s = +-1 is its direction
    F'   the derivative of the transport: F'_ij is in [state i] / [state j] / L
    dq   the noise per unit length: dq_ij is in [state i] [state j] / L
    G    s l F', whose eigenvalues z have no unit
    A    the map Q -> F' Q + Q F'^T on the packed Q, in 1 / L
"""
