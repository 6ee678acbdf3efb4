"""The methods that diagonalise: Schur forms, eigenvectors, and sums over modes."""
