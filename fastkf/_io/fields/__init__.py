"""Field maps in text, ROOT and NumPy files."""
