"""Refuse a derivative that would miss the motion of a plain function's jump.

If f jumps by Δ at the time τ(p), then ∂f/∂p holds the term −Δ δ(t − τ) dτ/dp. Differentiating the
function's code cannot give it. Steps that end at τ and move with it do, and `edges` asks for those.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxmagnus.backends.programs import quick_jit
from jaxmagnus.backends.tracing import epsilon, is_traced, real_dtype
from jaxmagnus.operators.features import SCAN_POINTS, least_feature, plain_functions
from jaxmagnus.operators.functions import Function
from jaxmagnus.operators.hidden_breaks import CONTINUOUS, MOST_JUMPS, close_in
from jaxmagnus.operators.signals import Constant, SignalSum, signals_in
from jaxmagnus.support.guards import require
from jaxmagnus.support.identity import Program
from jaxmagnus.support.linear_calls import batched_like
from jaxmagnus.support.tangents import generic_like, is_moving, moving_leaves

_MESSAGE = (
    "`signal` jumps at t = {time:g}, and that time depends on a parameter that is being "
    "differentiated. The derivative would miss the motion of the jump. Declare it with "
    "jm.modulated(f, matrix, edges=[tau]), where tau is computed from the same parameter."
)
# Continuous in every real argument. An integer or boolean one is judged where it is made.
_CONTINUOUS = CONTINUOUS | {
    *("select_n", "gather", "dynamic_slice", "pad", "stack", "split", "rev", "copy", "clamp"),
    *("div", "atan", "asinh", "exp2", "cumsum", "reduce_prod", "reduce_max", "reduce_min"),
    "convert_element_type",
    "custom_jvp_call",  # its author has said what its derivative is
}
# Each nudge of the parameters is this many times the last.
_GROWTH = 16.0


class _Depends(enum.Flag):
    """What a variable of a function's code depends on."""

    NOTHING = 0
    TIME = enum.auto()
    PARAMETER = enum.auto()
    BOTH = TIME | PARAMETER
    # A corner that moves, which a division can turn into a jump, as in x / |x|.
    CORNER = enum.auto()
    JUMP = enum.auto()


def require_declared_jumps(model: PyTree, ts: Float[Array, " times"], from_zero: bool) -> PyTree:
    """The model itself. Its derivative raises if a jump moves with no edge on it.

    Jumps count within `ts`, and from t = 0 on if `from_zero`.
    """
    functions = [f for f in plain_functions(model) if isinstance(f, Function)]
    suspects = [f for f in functions if _may_move(f, _traced_leaves(f))]
    if not suspects:
        return model
    breaks = [times for signal in signals_in(model) if (times := signal.breaks()) is not None]
    span = jnp.stack([jnp.minimum(ts[0], 0) if from_zero else ts[0], ts[-1]])

    def guard(node: Any) -> Any:
        is_suspect = any(node is function for function in suspects)
        return SignalSum(node, Constant(_checked_zero(node, breaks, span))) if is_suspect else node

    return jax.tree.map(guard, model, is_leaf=lambda node: isinstance(node, Function))


def _traced_leaves(function: Function) -> tuple[int, ...]:
    return tuple(i for i, leaf in enumerate(jax.tree.leaves(function)) if is_traced(leaf))


@jax.custom_jvp
def _checked_zero(function: Function, breaks: list[Array], span: Array) -> Float[Array, ""]:
    """Zero, to add to the function. The check is in its derivative.

    The function itself may never read the tangent of a jump's time, and the compiler would then
    drop a check that was tied to that.
    """
    return batched_like((function, breaks, span), jnp.zeros((), real_dtype()))


@functools.partial(_checked_zero.defjvp, symbolic_zeros=True)
def _checked_zero_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    (function, breaks, span), moving = primals, moving_leaves(tangents[0])
    zero = _checked_zero(*primals)
    if not _may_move(function, moving):
        return zero, zero_from_primal(zero, symbolic_zeros=True)
    edges = [times for times, own in zip(breaks, tangents[1], strict=True) if is_moving(own)]
    time = _first_moving_jump(*jax.lax.stop_gradient((function, edges, span)), moving)
    changes = [jnp.real(own).sum() for own in jax.tree.leaves(tangents[0]) if is_moving(own)]
    factor = require(zero, jnp.isinf(time), _MESSAGE, time=time)
    return zero, (factor * sum(changes)).astype(zero.dtype)


def _may_move(function: Function, moving: tuple[int, ...]) -> bool:
    """Whether the function's code has room for a jump that moves with these of its leaves."""
    parameters, constants = len(function.parameters), len(function.closed_over)
    # The program takes the constants first, and never reads the edges.
    order = [*range(parameters, parameters + constants), *range(parameters)]
    moves = tuple(i in moving for i in order)
    return any(moves) and _has_room_for_jump(function.program, moves)


@functools.lru_cache(maxsize=256)
def _has_room_for_jump(program: Program, moves: tuple[bool, ...]) -> bool:
    inputs = [_Depends.PARAMETER if own else _Depends.NOTHING for own in moves]
    return _Depends.JUMP in _dependence(program.jaxpr, [*inputs, _Depends.TIME])


def _dependence(jaxpr: Jaxpr, inputs: list[_Depends]) -> _Depends:
    """What the outputs depend on. An operation that is not known to be continuous may jump."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    found = dict(zip(reversed(variables), reversed(inputs), strict=False))

    def read(atoms: Any) -> list[_Depends]:
        nothing = _Depends.NOTHING
        return [nothing if isinstance(x, Literal) else found.get(x, nothing) for x in atoms]

    def union(kinds: list[_Depends]) -> _Depends:
        return functools.reduce(_Depends.__or__, kinds, _Depends.NOTHING)

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        kind = union(given)
        types = [getattr(output.aval, "dtype", bool) for output in equation.outvars]
        is_inexact = [jnp.issubdtype(own, jnp.inexact) for own in types]
        if name == "stop_gradient":
            kind &= _Depends.TIME
        elif name == "jit" and _Depends.BOTH in kind:
            kind = _dependence(next(iter(jaxprs_in_params(equation.params))), given)
        elif _Depends.BOTH in kind:
            divides = name == "div" or equation.params.get("y", 0) < 0
            # A complex root has a branch cut.
            is_root = name in ("sqrt", "pow") and jnp.issubdtype(types[0], jnp.floating)
            if is_root or name in ("abs", "max", "min"):
                kind |= _Depends.CORNER
            elif name in ("eq", "ne") and _Depends.CORNER not in kind:
                pass  # smooth values are equal only at single instants, as at the centre of a sinc
            elif (
                name not in _CONTINUOUS
                or not all(is_inexact)
                or (divides and _Depends.CORNER in given[-1])
            ):
                kind |= _Depends.JUMP
        for output, own in zip(equation.outvars, is_inexact, strict=True):
            # An integer or a boolean stays as it is when a parameter changes a little.
            found[output] = kind if own else kind & ~_Depends.PARAMETER
    return union(read(jaxpr.outvars))


@functools.partial(quick_jit, static_argnums=3)
def _first_moving_jump(
    function: Function, edges: list[Array], span: Float[Array, " 2"], moving: tuple[int, ...]
) -> Float[Array, ""]:
    """The time of a jump that moves with no moving edge on it, or infinity.

    A jump moves if some nudge of the parameters takes it out of a narrow window around its time,
    and leaves the values at the ends of a wide window as they were.
    """
    start, end = span
    times, height = _roughest_times(function, start, end)
    narrow = 4 * epsilon() * jnp.maximum(abs(start), abs(end))
    wide = jnp.maximum(4 * _GROWTH * narrow, 1e-9 * (end - start))
    around = times[None] + jnp.stack([-wide, -narrow, narrow, wide])[:, None]
    values = jax.vmap(lambda *sizes: _nudged(function, moving, *sizes)(around))(*_nudges())
    leaps = jnp.abs(values[:, 2] - values[:, 1])
    shifts = jnp.abs(values - values[:1])
    # The first nudge is none. A steep slope changes far more across the wide window.
    is_jump = leaps[0] > jnp.maximum(least_feature() * height, abs(values[0, 3] - values[0, 0]) / 2)
    has_left = (jnp.maximum(leaps, shifts[:, 0] + shifts[:, 3]) < leaps[:1] / 4).any(axis=0)
    # A jump at an end of the run has no part of the run on one side.
    is_excused = _is_near(times, jnp.concatenate([span, *edges]), wide)
    return jnp.where(is_jump & has_left & ~is_excused, times, jnp.inf).min()


def _roughest_times(
    function: Function, start: Array, end: Array
) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
    """Times that include the function's `MOST_JUMPS` largest jumps, and its height."""
    fractions = np.linspace(0, 1, 5, dtype=real_dtype())

    def sample(t0: Array, t1: Array) -> Inexact[Array, " 5"]:
        values = function((1 - fractions) * t0 + fractions * t1)
        return jnp.where(jnp.isfinite(values), values, 0)

    def roughness(values: Array) -> Array:
        # Unlike a plain difference, it tells a small jump from the slope of a carrier.
        return jnp.abs(jnp.diff(values, 4))[..., 0]

    ends = jnp.linspace(start, end, SCAN_POINTS // 4 + 1)
    values = jax.vmap(sample)(ends[:-1], ends[1:])
    height = jnp.abs(values).max()
    ranks = roughness(values) / jnp.where(height > 0, height, 1)
    _, cells = jax.lax.top_k(ranks.astype(jnp.float32), MOST_JUMPS)
    return close_in(lambda *cell: roughness(sample(*cell)), ends[cells], ends[cells + 1]), height


def _nudges() -> tuple[Float[np.ndarray, " nudges"], Float[np.ndarray, " nudges"]]:
    """Relative and absolute sizes of every order, since the parameters' units are not known."""
    relative = epsilon() * _GROWTH ** np.arange(np.log(1 / epsilon()) // np.log(_GROWTH))
    absolute = _GROWTH ** np.arange(-25.0, 5)
    sizes = np.pad(relative, (1, absolute.size)), np.pad(absolute, (1 + relative.size, 0))
    return sizes[0].astype(real_dtype()), sizes[1].astype(real_dtype())


def _nudged(
    function: Function, moving: tuple[int, ...], relative: Array, absolute: Array
) -> Function:
    leaves, structure = jax.tree.flatten(function)
    for i, direction in zip(moving, generic_like([leaves[i] for i in moving]), strict=True):
        change = (relative * jnp.abs(leaves[i]) + absolute) * direction
        leaves[i] = leaves[i] + change.astype(leaves[i].dtype)
    return jax.tree.unflatten(structure, leaves)


def _is_near(times: Array, others: Array, distance: Array) -> Bool[Array, " times"]:
    return (jnp.abs(times[:, None] - others[None]) <= distance).any(axis=1)
