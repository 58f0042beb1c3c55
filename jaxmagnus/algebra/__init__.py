"""Vectorisation, bases, Magnus terms and exponentials: arrays in, arrays out."""
