"""The two backends, behind one array namespace `xp` and one set of loops `lax`.

The host runs NumPy and SciPy at once. JAX compiles first. Numerical code is written once against
these names, and `current.py` says which backend they stand for at the moment.
"""

from jaxmagnus.backends import lax
from jaxmagnus.backends.arrays import xp

__all__ = ["lax", "xp"]
