"""A measured record with its bins, checked."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_array
from jaxmagnus.support.tracing import evaluate_now, is_traced, to_jax


class Records(eqx.Module):
    """Bin averages ΔY/Δt. `missing` has length 1 along the axes over which it does not vary."""

    values: Float[Array, "records channels bins"]
    missing: Bool[Array, "#records #channels bins"]
    widths: Float[Array, " bins"]
    is_batch: bool = eqx.field(static=True)
    is_even: bool = eqx.field(static=True)

    def seen(self) -> Bool[Array, "records channels bins"]:
        """Which entries hold a measurement. A bin of no width holds none."""
        return jnp.broadcast_to(~self.missing & (self.widths > 0)[None, None], self.values.shape)

    def window(
        self, ids: Int[Array, " chunk"], bins: Int[Array, " window"]
    ) -> tuple[Float[Array, "channels window chunk"], Bool[Array, "channels window chunk"]]:
        """The values in some bins, zero where missing, and where they were not missing."""

        def take(array: Array) -> Array:
            rows = ids[:, None] if len(array) > 1 else np.zeros((1, 1), np.int32)
            return array[rows, :, bins[None]].T

        values = take(self.values)
        seen = ~take(self.missing) & (self.widths[bins] > 0)[None, :, None]
        return jnp.where(seen, values, 0), jnp.broadcast_to(seen, values.shape)


class Profile(NamedTuple):
    """For each channel, averages of z = ΔY/√Δt over the measured entries."""

    count: Float[Array, " channels"]  # type: ignore[assignment]
    width: Float[Array, " channels"]
    mean: Float[Array, " channels"]
    power: Float[Array, " channels"]
    neighbours: Float[Array, " channels"]  # z times the next z
    largest: Float[Array, ""]  # of all |z|


def as_records(
    record: Any, missing: Any, given_ts: Any, ts: Float[Array, " times"], channels: int
) -> tuple[Records, Profile]:
    """Check `record` and `missing` against the model's channels and the bin edges `ts`."""
    if isinstance(record, np.ma.MaskedArray):
        if missing is not None:
            raise ValueError("`record` is a masked array and `missing` is given. Pass only one.")
        record, missing = record.data, np.ma.getmaskarray(record)
    values = as_array(record, "record", finite=False)
    if jnp.iscomplexobj(values):
        raise TypeError(
            "`record` must be real, but is complex. Pass the two quadratures of a heterodyne "
            "current as two channels."
        )
    wanted = (channels, ts.size - 1)
    if values.ndim > 3 or values.shape[-2:] != wanted or values.shape[:-2] == (0,):
        raise ValueError(
            f"`record` has shape {values.shape}, but must have shape {wanted}, which is (channels, "
            f"bins), or a leading axis of records before that. The {ts.size} times in `ts` are the "
            "edges of the bins, so there is one more of them than there are samples."
        )
    widths, is_even = _widths(given_ts, ts)
    is_batch = values.ndim == 3
    missing = _as_missing(missing, values.shape)
    values = values if is_batch else _leading_axes(values)
    records = Records(values, missing, widths, is_batch, is_even)
    profile, finite, position = evaluate_now(_survey, records)
    axes = dict(zip(("record", "channel", "bin"), position, strict=True))
    index = ", ".join(f"{{{name}}}" for name in list(axes)[0 if is_batch else 1 :])
    message = (
        f"`record[{index}]` is NaN or infinite. Mark such bins as missing, for instance with "
        "missing=np.isnan(record)."
    )
    return require(records, finite, message, **axes), profile


def _leading_axes(array: Any) -> Array:
    array = array if is_traced(array) else np.asarray(array)
    return to_jax(array.reshape((1,) * (3 - array.ndim) + array.shape))


def _as_missing(missing: Any, shape: tuple[int, ...]) -> Bool[Array, "#records #channels bins"]:
    if missing is None:
        return to_jax(np.zeros((1, 1, shape[-1]), bool))
    missing = jnp.asarray(missing) if is_traced(missing) else np.asarray(missing)
    if missing.dtype != bool:
        raise TypeError(
            f"`missing` must hold booleans, True where a bin is missing, but holds {missing.dtype}."
        )
    pairs = zip(missing.shape[::-1], shape[::-1], strict=False)
    fits = missing.ndim <= len(shape) and all(own in (1, full) for own, full in pairs)
    if not fits or missing.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"`missing` has shape {missing.shape}, but `record` has shape {shape}. Pass one flag "
            "per bin, or an array that broadcasts to the record."
        )
    return _leading_axes(missing)


def _widths(given: Any, ts: Float[Array, " times"]) -> tuple[Float[Array, " bins"], bool]:
    """The widths of the bins, and whether they are known to be equal.

    Late in a long record, single precision keeps few digits of a difference of edges. So widths
    come from the edges as given, and edges that are even but for round-off count as even.
    """
    if is_traced(ts):
        return jnp.diff(ts), False
    edges = np.asarray(given)
    round_off = np.finfo(edges.dtype if edges.dtype.kind == "f" else float).eps
    edges = edges.astype(float)
    even, width = np.linspace(edges[0], edges[-1], edges.size, retstep=True)
    slack = min(4 * round_off * np.abs(edges).max(), width / 2)
    if width > 0 and np.abs(edges - even).max() <= slack:
        return to_jax(np.full(edges.size - 1, width)), True
    return to_jax(np.diff(edges)), False


@eqx.filter_jit
def _survey(records: Records) -> tuple[Profile, Bool[Array, ""], tuple[Array, ...]]:
    """The profile, whether every measured entry is finite, and where the first other one is."""
    values, widths = jax.lax.stop_gradient((records.values, records.widths[None, None]))
    seen, bins = records.seen(), values.shape[-1]
    z = jnp.where(seen, values * jnp.sqrt(widths), 0)
    earlier = jnp.pad(z, ((0, 0), (0, 0), (1, 0)))[..., :-1]
    sums = seen.astype(z.dtype), jnp.where(seen, widths, 0), z, z**2, z * earlier
    bad = jnp.where(jnp.isfinite(values) | records.missing, bins, jnp.arange(bins)[None, None])

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]), *map(jnp.add, a[2:], b[2:])

    # One reduction makes one pass over the record, and no copy of it.
    starts = jnp.asarray(bins, bad.dtype), *jnp.zeros(6, z.dtype)
    first_bad, largest, *totals = jax.lax.reduce((bad, jnp.abs(z), *sums), starts, join, (2,))
    count, width, mean, power, neighbours = (total.sum(axis=0) for total in totals)
    means = (total / jnp.maximum(count, 1) for total in (width, mean, power, neighbours))
    record, channel = jnp.unravel_index((first_bad < bins).argmax(), first_bad.shape)
    position = record, channel, first_bad[record, channel]
    return Profile._make((count, *means, largest.max())), position[2] == bins, position
