"""An ensemble of measured density matrices, and its result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmagnus.algebra.packing import pack, unpack
from jaxmagnus.engine.ensemble import AbstractEnsemble, Kept
from jaxmagnus.engine.grid import Grid
from jaxmagnus.engine.noise import AbstractNoise
from jaxmagnus.engine.windows import run_windows
from jaxmagnus.methods.base import AbstractStepper
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.results.readout import Observables, expectations, user_states
from jaxmagnus.results.statistics import Statistics, average, mean_and_spread


class MeasuredEnsemble(AbstractEnsemble):
    """Trajectories of the stochastic master equation."""

    stepper: AbstractStepper
    grid: Grid
    ts: Float[Array, " times"]
    noise: AbstractNoise
    rho: Complex[Array, "*trajectories m m"]
    first: Int[Array, ""]  # the number of the trajectory in row 0 of `rho`
    observables: Observables
    keep: tuple[str, ...] = eqx.field(static=True)

    @property
    def width(self) -> int:
        return self.stepper.width

    @property
    def kept_bytes(self) -> int:
        gen = self.stepper.gen
        per_time = {
            "states": 2 * gen.system_dim**2,
            "expects": self.observables.reals,
            "record": gen.channels,
        }
        reals = self.ts.size * sum(per_time[name] for name in self.keep)
        return (reals + 2 * gen.dim**2 * ("states" in self.keep)) * self.ts.dtype.itemsize

    def simulate(
        self, ids: Int[Array, "chunks chunk"], valid: Bool[Array, "chunks chunk"]
    ) -> tuple[Kept, Statistics]:
        gen = self.stepper.gen

        def observe(t: Array, state: Array, Y: Array) -> tuple[Kept, tuple[Array, ...]]:
            kept, statistics = observe_states(gen, t, state, valid, self.observables, self.keep)
            return kept | (
                {"record": by_trajectory(Y)} if "record" in self.keep else {}
            ), statistics

        state = initial_states(gen, self.ts[0], self.rho, ids - self.first)
        state, (kept, statistics) = run_windows(
            self.stepper, self.grid, self.ts, self.noise, ids, state, observe
        )
        kept = move_times(kept)
        if "record" in kept:
            # A bin of zero length has no average, and reads zero.
            widths = jnp.diff(self.ts)
            kept["record"] = kept["record"][..., 1:] / jnp.where(widths > 0, widths, 1)[None, None]
        if "states" in kept:
            kept["final_state"] = final_states(gen, self.ts[-1], state)
        return kept, Statistics(valid.sum().astype(state.dtype), *statistics)


def initial_states(
    gen: AbstractGenerator, t: Array, rho: Complex[Array, "*trajectories m m"], rows: Array
) -> Float[Array, "chunks n*n chunk"]:
    """Packed states for a (chunks, chunk) batch: the same one, or the given `rows` of `rho`."""
    if rho.ndim == 2:
        state = pack(gen.enter(t, rho))
        return jnp.broadcast_to(state[None, :, None], (rows.shape[0], state.size, rows.shape[1]))
    states = jax.vmap(lambda one: pack(gen.enter(t, one)))(rho[rows.ravel()])
    return states.reshape(*rows.shape, -1).swapaxes(1, 2)


def final_states(
    gen: AbstractGenerator, t: Array, state: Float[Array, "chunks n*n chunk"]
) -> Complex[Array, "batch n n"]:
    """The states from which a later run continues."""
    return _each_state(gen.snapshot, t, state)


def observe_states(
    gen: AbstractGenerator,
    t: Float[Array, ""],
    state: Float[Array, "chunks n*n chunk"],
    valid: Bool[Array, "chunks chunk"],
    observables: Observables,
    keep: tuple[str, ...],
) -> tuple[Kept, tuple[Array, ...]]:
    """What is kept at one save time, and that time's share of the `Statistics`."""
    expects = expectations(gen, t, observables, state)
    kept = {}
    if "states" in keep:
        kept["states"] = _each_state(gen.leave, t, state)
    if "expects" in keep:
        kept["expects"] = by_trajectory(expects)
    return kept, (average(state, valid), *mean_and_spread(expects, valid))


def _each_state(convert: Callable[[Array, Array], Array], t: Array, state: Array) -> Array:
    return jax.vmap(lambda rho: convert(t, rho))(unpack(by_trajectory(state)))


def by_trajectory(values: Float[Array, "chunks rows chunk"]) -> Float[Array, "batch rows"]:
    """The same values with the trajectory axis first."""
    chunks, rows, chunk = values.shape
    return values.swapaxes(1, 2).reshape(chunks * chunk, rows)


def move_times(kept: Kept) -> Kept:
    """Move the leading time axis of stacked observations to where results have it."""
    return {name: jnp.moveaxis(x, 0, 1 if name == "states" else -1) for name, x in kept.items()}


@eqx.filter_jit
def summarise(
    gen: AbstractGenerator, ts: Float[Array, " times"], statistics: Statistics
) -> tuple[dict[str, Any], Complex[Array, "times n n"]]:
    """The result's ensemble fields, and the mean integrated states."""
    fields = {
        "mean_states": user_states(gen, ts, statistics.mean_state),
        "mean_expects": statistics.mean.T,
        "expects_stderr": statistics.standard_error().T,
    }
    return fields, unpack(statistics.mean_state)
