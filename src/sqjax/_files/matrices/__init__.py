"""Files of matrices in each format, and the plant among their variables."""
