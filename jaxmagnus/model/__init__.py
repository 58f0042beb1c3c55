"""Signals, operators, kernels, memory, detectors and the Liouvillian."""
