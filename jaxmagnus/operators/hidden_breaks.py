"""Turn what the scan of plain functions finds into times at which steps should end."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import compress

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, Float

from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.current import on_host
from jaxmagnus.backends.programs import compiled, filter_compiled
from jaxmagnus.backends.tracing import epsilon, evaluate_now, real_dtype, to_jax, values_of
from jaxmagnus.operators.features import scan_features
from jaxmagnus.operators.functions import Function, PlainFunction
from jaxmagnus.operators.resolution import resolve
from jaxmagnus.support.identity import Program

MOST_JUMPS = 64
_HALVINGS = 60
# Times per call of a function, which is then compiled once.
_BLOCK = 2**12
CONTINUOUS = {
    *("add", "add_any", "sub", "neg", "mul", "integer_pow", "square", "dot_general", "reduce_sum"),
    *("abs", "max", "min", "complex", "conj", "real", "imag"),
    *("exp", "expm1", "sin", "cos", "sinh", "cosh", "tanh", "logistic", "erf", "erfc"),
    *("jit", "broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose"),
}


def find_jumps(
    functions: list[PlainFunction], start: float, end: float
) -> Float[np.ndarray, " jumps"]:
    """The sorted times inside (start, end) at which functions of known values jump undeclared.

    Each is the first time of the new value, to round-off. Jumps below a millionth of a function's
    height are left out. A function that cannot jump, by its form, is not evaluated.
    """
    start, end, found = float(start), float(end), [np.zeros(0)]
    for function in functions:
        if end > start and isinstance(function, Function) and _may_jump(function.program):
            sample = partial(_sample, values_of(function))
            edges = np.asarray([] if function.edges is None else values_of(function.edges), float)
            found.append(
                resolve(sample, start, end, max(1e-7, 8 * epsilon()), epsilon(), edges).jumps
            )
    return np.unique(np.concatenate(found).astype(real_dtype()))


def _sample(function: Function, times: np.ndarray) -> np.ndarray:
    blocks = np.pad(times, (0, -times.size % _BLOCK), "edge").reshape(-1, _BLOCK)
    values = [evaluate_now(_at_times, function, to_jax(block)) for block in blocks]
    return np.concatenate(jax.device_get(values))[: times.size]


@compiled
def _at_times(function: Function, times: Float[Array, " times"]) -> Array:
    return function.at_each(times)


@lru_cache(maxsize=256)
def _may_jump(program: Program) -> bool:
    return not _is_continuous(program.jaxpr, program.jaxpr.invars[-1:])


def _is_continuous(jaxpr: Jaxpr, moving: list) -> bool:
    """Whether the variables that move with time meet only continuous operations."""
    reached = set(moving)
    for equation in jaxpr.eqns:
        moves = [not isinstance(atom, Literal) and atom in reached for atom in equation.invars]
        if not any(moves):
            continue
        name, kind = equation.primitive.name, getattr(equation.outvars[0].aval, "dtype", bool)
        if (
            not (
                name in CONTINUOUS
                or (name == "div" and not moves[1])
                or (name == "convert_element_type" and xp.issubdtype(kind, xp.inexact))
            )
            or equation.params.get("y", 0) < 0
        ):
            return False
        for inner in jaxprs_in_params(equation.params):
            if not _is_continuous(inner, list(compress(inner.invars, moves))):
                return False
        reached.update(equation.outvars)
    return True


@filter_compiled
def hidden_breaks(
    functions: list[PlainFunction], start: Float[Array, ""], end: Float[Array, ""]
) -> Float[Array, " slots"]:
    """Sharp features, and the first `MOST_JUMPS` jumps to round-off. Unused slots are infinite."""
    times, sharp, jumps = scan_features(functions, start, end)

    def change(t0: Array, t1: Array) -> Array:
        return xp.stack([xp.abs(f.at(t1) - f.at(t0)) for f in functions]).sum()

    # The host pays for each cell, so it leaves out the unused ones.
    count = min(int(jumps.sum()), MOST_JUMPS) if on_host() else MOST_JUMPS
    cells = xp.flatnonzero(jumps, size=count)
    found = close_in(change, times[cells], times[cells + 1]) if count else times[:0]
    found = xp.pad(found, (0, MOST_JUMPS - count))
    is_used = xp.concatenate([sharp, xp.arange(MOST_JUMPS) < jumps.sum()])
    return xp.where(is_used, xp.concatenate([times, found]), xp.inf)


def close_in(
    roughness: Callable[[Array, Array], Array],
    lower: Float[Array, " cells"],
    upper: Float[Array, " cells"],
) -> Float[Array, " cells"]:
    """The time just after each cell's jump, from keeping the rougher half again and again."""

    def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (cell[0] + cell[1]) / 2
        early, late = lax.vmap(lax.vmap(roughness))(
            xp.stack([cell[0], middle]), xp.stack([middle, cell[1]])
        )
        return xp.where(early > late, cell[0], middle), xp.where(early > late, middle, cell[1])

    return lax.fori_loop(0, _HALVINGS, halve, (lower, upper))[1]
