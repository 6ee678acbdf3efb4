"""Where the alignment's kernels take a number for rounding, with the reasons."""

LEAST_PIVOT = 1e-12  # of a parameter's information; less, once the others are fitted, is rounding
LEAST_WEIGHT = 1e-9  # of a hit's precision: an unbiased residual with less has no digits left
