"""Baths given by a spectral density and a temperature, and their expansion in exponentials."""
