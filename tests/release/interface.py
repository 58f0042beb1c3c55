"""The public signatures and model fields, as plain data."""

import dataclasses
import inspect
import re

import diffrax
import numpy as np

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz

# Defaults that choose how a result is found, or add to what is kept, may change.
FREE_DEFAULTS = ("max_steps", "keep")


def public_callables():
    for name in jm.__all__:
        item = getattr(jm, name)
        members = item.__all__ if inspect.ismodule(item) else ("coarsen", "from_qutip", "to_qutip")
        if callable(item) and item is not jm.AccuracyWarning:
            yield name, item
        for member in members:
            if callable(getattr(item, member, None)):
                yield f"{name}.{member}", getattr(item, member)


def parameters(item):
    """The name, the kind and the printed default (None if it is required) of each parameter."""
    is_module = inspect.isclass(item) and dataclasses.is_dataclass(item)
    found = inspect.signature(item.__init__ if is_module else item).parameters.values()

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        text = re.sub(r"<function (\w+)[^>]*>", r"\1", repr(parameter.default))
        return "any" if parameter.name in FREE_DEFAULTS else text

    return [[p.name, p.kind.name, default(p)] for p in found if p.name != "self"]


def models():
    """An instance of every public class that holds a part of a model, or a method."""
    kernel = jm.Lorentzian(2.0, 1.0, 0.5)
    baths = [
        jm.Bath(sm, kernel, memory=jm.Bare()),
        jm.Bath(sx, jm.Exponentials([0.5, 0.2j], [1 + 1j, 2]), memory=jm.Redfield()),
        jm.Bath(sm, kernel, memory=jm.SelfConsistent()),
        jm.Bath(sm, kernel, memory=jm.Pseudomode(3)),
        jm.Bath(sm, memory=jm.Explicit(0.5j * sm)),
    ]
    H = (
        sz
        + jm.modulated(jm.PiecewiseConstant([0, 1, 3], [5, 7]), sx)
        + jm.modulated(jm.Spline([0, 1, 2], [0, 1, 0]), 2 * sx)
        + jm.modulated(jm.Fourier(4.0, [1], [2], 3), 3 * sz)
    )
    detectors = [jm.Homodyne(sz, 0.8), jm.Heterodyne(sm, 0.6, backaction=False)]
    return {
        "picture": jm.InteractionPicture(jm.Liouvillian(H, baths, [0.1 * sm], detectors), 2 * sz),
        "noise": jm.Increments(np.ones((1, 1, 2)), np.zeros((1, 1, 2))),
        "methods": (
            jm.Magnus(2, rtol=1e-5, atol=1e-7, max_steps=99, nodes=4),
            jm.CommutatorFree(2, 0.1, max_steps=99),
            jm.SplitMagnus(tol=0.01),
            jm.FrozenMagnus(1, substeps=3),
            jm.Euler(0.1, freeze=0.2),
            jm.Diffrax(diffrax.Heun(), 0.1, max_steps=99),
            jm.BinMap(tol=1e-5, degree=6, max_steps=99),
        ),
    }


def field_paths(node, path):
    """The way to every number or matrix in a model, as names and indices."""
    if isinstance(node, tuple):
        for i, item in enumerate(node):
            yield from field_paths(item, [*path, i])
    elif dataclasses.is_dataclass(node):
        for field in dataclasses.fields(node):
            if field.repr and field.name != "solver":
                yield from field_paths(getattr(node, field.name), [*path, field.name])
    else:
        yield path


def field_value(instances, path):
    node = instances[path[0]]
    for step in path[1:]:
        node = node[step] if isinstance(step, int) else getattr(node, step)
    if node is None or isinstance(node, str):
        return node
    return str(np.asarray(node, complex).tolist())
