"""The sizes of the arrays in a program, found without running it."""

import math

import jax
from jax.extend.core import subjaxprs


def largest_array(function):
    """The most entries of any array that `function()` makes, in loops and branches too."""

    def largest(jaxpr):
        own = [math.prod(var.aval.shape) for eqn in jaxpr.eqns for var in eqn.outvars]
        return max([0, *own, *map(largest, subjaxprs(jaxpr))])

    return largest(jax.make_jaxpr(function)().jaxpr)
