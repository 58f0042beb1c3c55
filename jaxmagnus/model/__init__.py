"""Kernels, baths, memories, detectors and the generators built from them."""
