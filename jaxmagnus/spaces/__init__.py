"""What is integrated, as real vectors, and the linear maps that act on it."""
