"""Matrices that keep their structure, and the signals that weight them."""
