"""The time loop of a batch of filters: windows of bins, chunks of records, bins."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmagnus.algebra.products import contract, matmul
from jaxmagnus.algebra.series import Series
from jaxmagnus.engine.ensemble import AbstractEnsemble, Kept
from jaxmagnus.engine.records import Records
from jaxmagnus.engine.trajectories import final_states, initial_states, move_times, observe_states
from jaxmagnus.methods.filter.bin_map import LARGEST_Z, Bin, BinMapper
from jaxmagnus.results.readout import Observables
from jaxmagnus.results.statistics import Statistics
from jaxmagnus.support.tracing import epsilon

# Up to this size of a packed state, maps for many bins at once beat evolving states bin by bin.
_SMALL_STATE = 9
# A window's largest arrays hold about this many numbers, which fit a CPU's cache.
_WINDOW_NUMBERS = 2**17
_REVIEW_STRIDE = 32

States = Float[Array, "n*n chunk"]


class Tally(NamedTuple):
    """What builds up along each record."""

    log_likelihood: Float[Array, "..."]
    lost: Float[Array, "..."]  # what round-off has taken from that sum
    step_error: Float[Array, "..."]
    series_error: Float[Array, "..."]  # the worst bin's, as is the next
    round_off: Float[Array, "..."]
    sound_bins: Float[Array, "..."]  # how many bins came before the first breakdown


class _Outcome(NamedTuple):
    """What a bin tells of each record. Stacked, these lead with the bins of a window."""

    gain: Float[Array, " chunk"]  # Tr Φρ − 1
    gross: Float[Array, " chunk"]  # the same sum with no cancellation
    last: Float[Array, " chunk"]  # the size of the terms of highest degree in Φρ
    mean: Float[Array, "channels chunk"]  # the forecast of z
    variance: Float[Array, "channels chunk"]
    step_error: Float[Array, ""]


class FilterEnsemble(AbstractEnsemble):
    """Conditional states of records. `keep` may also name the "standardised" innovations."""

    mapper: BinMapper
    ts: Float[Array, " times"]
    records: Records
    rho: Complex[Array, "*records m m"]
    observables: Observables
    keep: tuple[str, ...] = eqx.field(static=True)
    # Whether every bin has the same map.
    is_uniform: bool = eqx.field(static=True)
    # Whether statistics are taken at every time, or only at some, for the model's review. Their
    # `mean` then holds those times.
    at_all_times: bool = eqx.field(static=True)

    @property
    def width(self) -> int:
        return self.mapper.gen.dim**2 * self.mapper.terms.size

    @property
    def kept_bytes(self) -> int:
        gen = self.mapper.gen
        per_time = {
            "states": 2 * gen.system_dim**2,
            "expects": self.observables.reals,
        }
        reals = self.ts.size * sum(per_time.get(name, gen.channels) for name in self.keep)
        return (reals + 2 * gen.dim**2) * self.ts.dtype.itemsize

    def simulate(
        self, ids: Int[Array, "chunks chunk"], valid: Bool[Array, "chunks chunk"]
    ) -> tuple[Kept, Statistics]:
        gen, bins = self.mapper.gen, self.ts.size - 1
        state = initial_states(gen, self.ts[0], self.rho, ids)
        tally = Tally(*(jnp.zeros(ids.shape) for _ in Tally._fields))
        kept, statistics = self._observe(self.ts[:1], state[None], valid)
        per_bin = {
            name: jnp.zeros((0, ids.size, gen.channels))
            for name in {"innovations", "standardised"} & set(self.keep)
        }
        if bins:
            (state, tally), (later, per_bin, more) = self._run_windows(ids, valid, state, tally)
            kept = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:bins]]), kept, later)
            saves = bins if self.at_all_times else None
            statistics = jax.tree.map(
                lambda a, b: jnp.concatenate([a, b[:saves]]), statistics, more
            )
        kept = move_times(kept | {name: values[:bins] for name, values in per_bin.items()})
        kept |= {name: values.ravel() for name, values in tally._asdict().items()}
        kept["final_state"] = final_states(gen, self.ts[-1], state)
        return kept, Statistics(valid.sum().astype(state.dtype), *statistics)

    def _run_windows(self, ids: Array, valid: Array, state: Array, tally: Tally) -> tuple:
        bins, size = self.ts.size - 1, self._window_size(ids)
        shared = None
        if self.is_uniform:
            shared = self.mapper.uniform_map(Bin(self.ts[0], self.ts[1], self.records.widths[0]))
            shared = jax.tree.map(lambda leaf: leaf[None], shared)

        @jax.checkpoint
        def window(carry: tuple[Array, Tally], start: Array) -> tuple[tuple[Array, Tally], tuple]:
            numbers = start + jnp.arange(size, dtype=jnp.int32)
            # Slots past the end repeat the last bin unobserved, and their outcome is dropped.
            real, numbers = numbers < bins, jnp.minimum(numbers, bins - 1)
            spans = Bin(self.ts[numbers], self.ts[numbers + 1], self.records.widths[numbers])
            maps = shared
            if maps is None and not self._is_direct(ids):
                maps = jax.vmap(self.mapper.map)(spans)

            def chunk(item: tuple[Array, States, Tally]) -> tuple:
                return self._filter_window(maps, spans, numbers, real, *item)

            after, tally, per_bin = jax.lax.map(chunk, (ids, *carry))
            kept, statistics = self._observe(spans.end, after.swapaxes(0, 1), valid)
            per_bin = {
                name: values.transpose(2, 0, 3, 1).reshape(size, ids.size, -1)
                for name, values in per_bin.items()
            }
            return (after[:, -1], tally), (kept, per_bin, statistics)

        starts = jnp.arange(0, bins, size, dtype=jnp.int32)
        carry, stacked = jax.lax.scan(window, (state, tally), starts)
        return carry, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stacked)

    def _window_size(self, ids: Array) -> int:
        """Bins per window: many where each is little work."""
        size, terms, chunk = self.mapper.gen.dim**2, self.mapper.terms.size, ids.shape[1]
        per_record = terms + (size**2 if self._is_lone(chunk) else size)
        most = max(_WINDOW_NUMBERS // (chunk * per_record), 8)
        if not self.is_uniform and not self._is_direct(ids):
            most = min(most, max(_WINDOW_NUMBERS // (terms * size**2), 1))
        bins = self.ts.size - 1
        return math.ceil(bins / math.ceil(bins / min(most, 1024)))

    def _is_direct(self, ids: Array) -> bool:
        """Whether there are so few records that evolving their states beats computing maps."""
        size = self.mapper.gen.dim**2
        return not self.is_uniform and size > _SMALL_STATE and ids.size < size

    def _is_lone(self, chunk: int) -> bool:
        """Whether a bin is so little work that the overhead of the loop sets its cost."""
        return chunk * self.mapper.gen.dim**2 <= 16

    def _observe(self, ts: Array, states: Array, valid: Array) -> tuple[Kept, tuple]:
        """What is kept of (times, chunks, n², chunk) states, and their statistics."""

        def observe(t: Array, state: Array) -> tuple[Kept, tuple]:
            return observe_states(self.mapper.gen, t, state, valid, self.observables, self.keep)

        kept, statistics = jax.vmap(observe)(ts, states)
        if self.at_all_times:
            return kept, statistics
        some = np.arange(len(ts) - 1, -1, -_REVIEW_STRIDE)[::-1]
        mean_state, *_ = jax.vmap(observe)(ts[some], states[some])[1]
        return kept, (mean_state, ts[some], jnp.zeros_like(ts[some]))

    def _filter_window(
        self,
        maps: tuple[Array, Array] | None,
        spans: Bin,
        numbers: Int[Array, " window"],
        real: Bool[Array, " window"],
        ids: Int[Array, " chunk"],
        state: States,
        tally: Tally,
    ) -> tuple[Float[Array, "window n*n chunk"], Tally, Kept]:
        """One chunk's states after each bin, its new tally, and its innovations."""
        values, seen = self.records.window(ids, numbers)
        seen &= real[None, :, None]
        root = jnp.sqrt(jnp.where(spans.width > 0, spans.width, 1))[None, :, None]
        z = jnp.where(jnp.abs(values * root) <= LARGEST_Z, values * root, jnp.nan)
        weights = self.mapper.terms.hermite(z, seen).swapaxes(0, 1)
        if maps is not None and self._is_lone(len(ids)):
            after, outcomes = self._chain_maps(*maps, weights, state)
        else:
            after, outcomes = self._chain_series(maps, spans, weights, state)
        # Not within the loop: there JAX 0.10 lets `where(real, Φρ, ρ)` overwrite ρ as it reads it.
        after = jnp.where(real[:, None, None], after, after[real.sum() - 1][None])
        innovations = jnp.where(seen, values - outcomes.mean.swapaxes(0, 1) / root, 0)
        per_bin = {"innovations": innovations} if "innovations" in self.keep else {}
        if "standardised" in self.keep:
            per_bin["standardised"] = innovations * root / outcomes.variance.swapaxes(0, 1) ** 0.5
        return after, _add_up(tally, outcomes, real), per_bin

    def _chain_maps(
        self,
        maps: Float[Array, "#window n*n terms n*n"],
        step_error: Float[Array, " #window"],
        weights: Float[Array, "window terms chunk"],
        state: States,
    ) -> tuple[Float[Array, "window n*n chunk"], _Outcome]:
        """Form every Φ at once, which leaves one product for the loop over bins."""
        count, size, terms, _ = maps.shape

        def advance(state: States, own: Array) -> tuple[States, States]:
            return (_normalised(_total(own * state[None], 1)),) * 2

        own = matmul(maps.swapaxes(2, 3).reshape(count, -1, terms), weights)
        _, after = jax.lax.scan(advance, state, own.reshape(len(own), size, size, -1))
        series = matmul(maps, jnp.concatenate([state[None], after[:-1]])[:, None])
        step_error = jnp.broadcast_to(step_error, len(own))
        return after, jax.vmap(self._outcome)(series, weights, step_error)

    def _chain_series(
        self,
        maps: tuple[Array, Array] | None,
        spans: Bin,
        weights: Float[Array, "window terms chunk"],
        state: States,
    ) -> tuple[Float[Array, "window n*n chunk"], _Outcome]:
        """Find each D_αρ bin by bin: by one shared product, or with no `maps` by evolving ρ."""

        def advance(state: States, item: tuple) -> tuple[States, tuple[States, _Outcome]]:
            span, weights, own = item
            if maps is None:
                series, error = self.mapper.apply(span, state)
            else:
                matrices, error = own or (part[0] for part in maps)
                series = contract("iaj,jc->iac", matrices, state)
            state = _normalised(_total(series * weights[None], 1))
            return state, (state, self._outcome(series, weights, error))

        items = spans, weights, None if self.is_uniform else maps
        return jax.lax.scan(jax.checkpoint(advance) if maps is None else advance, state, items)[1]

    def _outcome(
        self, series: Series, weights: Float[Array, "terms chunk"], step_error: Float[Array, ""]
    ) -> _Outcome:
        """The outcome of a bin, from each D_αρ."""
        terms = self.mapper.terms
        traces = _total(series[:: self.mapper.gen.dim + 1], 0)
        # D₀ keeps the trace. Leaving its 1 out keeps the digits of a small change.
        parts = weights[1:] * traces[1:]
        # A Hermite polynomial may happen to vanish, so its typical size is added.
        heights = jnp.abs(weights) + jnp.asarray(terms.hermite_rms())[:, None]
        last = _total(jnp.abs(series[:, terms.below_top :]), 0) * heights[terms.below_top :]
        sizes = jax.lax.stop_gradient((jnp.abs(parts).sum(axis=0), _total(last, 0)))
        # The mean of He_α(z) is α! Tr D_αρ.
        mean = traces[1 : 1 + terms.channels] / terms.unit
        squares = jnp.stack([traces[i] for i in terms.find(2 * np.eye(terms.channels, dtype=int))])
        variance = 1 + 2 * squares / terms.unit**2 - mean**2
        return _Outcome(parts.sum(axis=0), *sizes, mean, variance, step_error)


def _add_up(tally: Tally, outcomes: _Outcome, real: Bool[Array, " window"]) -> Tally:
    gain, step_error = outcomes.gain, outcomes.step_error
    added = jnp.log1p(gain).sum(axis=0) + tally.lost
    total = tally.log_likelihood + added
    scale = jax.lax.stop_gradient(jnp.where(real[:, None], 1 / (1 + gain), 0))
    sound = (gain > -1) & (gain < jnp.inf) & jnp.isfinite(step_error)[:, None]
    leading = jnp.where(sound, len(real), jnp.arange(len(real))[:, None]).min(axis=0)
    was_sound = jnp.isfinite(tally.log_likelihood + tally.step_error)
    return Tally(
        total,
        jax.lax.stop_gradient(added - (total - tally.log_likelihood)),
        tally.step_error + jnp.where(real, step_error, 0).sum(),
        jnp.maximum(tally.series_error, (outcomes.last * scale).max(axis=0)),
        jnp.maximum(tally.round_off, epsilon() * ((1 + outcomes.gross) * scale).max(axis=0)),
        tally.sound_bins + jnp.where(was_sound, leading, 0),
    )


def _normalised(image: States) -> States:
    return image * (1 / _total(image[:: math.isqrt(len(image)) + 1], 0))[None]


def _total(values: Array, axis: int) -> Array:
    """A sum. Written out, a short one fuses with its neighbours."""
    if values.shape[axis] > 13:
        return values.sum(axis=axis)
    return functools.reduce(
        jnp.add, (jax.lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis]))
    )
