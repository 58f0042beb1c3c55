"""Truncation errors, Lie structure, convergence radius and error studies."""
