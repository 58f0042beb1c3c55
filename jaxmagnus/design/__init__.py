"""Optax loops: control design and parameter fits."""
