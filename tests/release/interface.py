"""The public signatures, flags and fields, as plain data."""

import contextlib
import dataclasses
import inspect
import io
import re

import diffrax
import numpy as np

import jaxmagnus as jm
from jaxmagnus.cli import main
from jaxmagnus.examples import sm, sx, sz

# Defaults that choose how a result is found, or add to what is kept, may change.
FREE_DEFAULTS = ("max_steps", "keep")
METHODS = ("coarsen", "conj", "dag", "from_qutip", "to_qutip")


def public_callables():
    for name in jm.__all__:
        item = getattr(jm, name)
        members = item.__all__ if inspect.ismodule(item) else METHODS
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


def outputs():
    """The fields and properties of each class that is returned, and whether it is a tuple."""
    for name, item in public_callables():
        if inspect.isclass(item) and issubclass(item, tuple):
            yield name, list(item._fields), True
        elif item in (jm.Result, jm.Design):
            fields = [field.name for field in dataclasses.fields(item)]
            properties = inspect.getmembers(item, lambda member: isinstance(member, property))
            yield name, fields + [member for member, _ in properties], False


def flags(*command):
    """The flags that a command's help lists, and their choices."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    choices = ",".join(re.findall(r"\{([\w,]+)\}", text.getvalue())).split(",")
    return sorted({*re.findall(r"(?m)^  (--[\w-]+)", text.getvalue()), *choices} - {""})


def first_models():
    """An instance of every public class of 9d9ae71 that holds a part of a model, or a method."""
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


def second_models():
    """The same for what cb1740e added."""
    ops, pulse = jm.ops, jm.PiecewiseConstant([0, 1, 3], [5 + 1j, 7])
    ramp = jm.Spline([0, 2], [0, 1])
    a = ops.tensor(ops.destroy(3), ops.identity(2))
    spin = ops.tensor(ops.identity(3), ops.sigmam())
    baths = [
        jm.Bath(sz, jm.DrudeLorentz(0.1, 2.0, 0.5), memory=jm.Hierarchy(3, tol=0.01, terms=2)),
        jm.Bath(sx, jm.Underdamped(0.2, 0.5, 3.0, 0.7), memory=jm.Hierarchy()),
        jm.Bath(sx, jm.Ohmic(0.05, 4.0, 1.5, 0.3), memory=jm.Redfield()),
        jm.Bath(sz, jm.SpectralDensity(lambda w: w / (1 + w**4), 0.9), memory=jm.Bare()),
    ]
    detectors = [jm.Counter(0.5j * sm, 0.8, dark_rate=0.25), jm.Homodyne(sz)]
    return {
        "thermal": jm.Liouvillian(sz, baths, detectors=detectors),
        "feedback": jm.Feedback(
            lambda seen, memory: (seen.record, memory), [sx], 0.1, 0.25, (1.0, np.ones(2)), [sm]
        ),
        "signals": (pulse + ramp, pulse * ramp, pulse.conj(), 2 * ramp, pulse * (lambda t: t)),
        "operators": (
            a.dag() @ spin + jm.modulated(pulse, a),
            ops.create(3),
            ops.number(3),
            *(make() for make in (ops.sigmax, ops.sigmay, ops.sigmaz, ops.sigmap)),
            ops.tensor(ops.operator(sx), sm),
        ),
        "methods": (jm.Auto(tol=1e-5), jm.BinMap(matrix_free=True, max_count=3)),
    }


MODELS = {"9d9ae71": first_models, "cb1740e": second_models}
# These say how a class keeps what it was given, which may change.
HIDDEN = ("solver", "leaves", "on_host", "parameters", "closed_over", "program")


def field_paths(node, path):
    """The way to every number or matrix in a model, as names, indices and lists of arguments."""
    if path[0] == "signals" and len(path) == 2:
        yield [*path, [2.0]]
    if isinstance(node, getattr(jm, "SpectralDensity", ())):
        yield [*path, "J", [1.0]]
    if isinstance(node, tuple):
        for i, item in enumerate(node):
            yield from field_paths(item, [*path, i])
    elif "constant" in path[-1:] or "matrices" in path[-2:-1]:
        yield path  # a matrix is read whole, however it is stored
    elif dataclasses.is_dataclass(node):
        for field in dataclasses.fields(node):
            if field.repr and field.name not in HIDDEN:
                yield from field_paths(getattr(node, field.name), [*path, field.name])
    elif not callable(node):
        yield path


def field_value(instances, path):
    node = instances[path[0]]
    for step in path[1:]:
        if isinstance(step, list):
            node = node(*step)
        else:
            node = node[step] if isinstance(step, int) else getattr(node, step)
    if node is None or isinstance(node, str):
        return node
    return str(np.asarray(node, complex).tolist())
