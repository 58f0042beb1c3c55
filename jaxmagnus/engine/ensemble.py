"""Run numbered trajectories in batches, over all devices."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxmagnus.engine.grid import Grid
from jaxmagnus.results.statistics import Statistics
from jaxmagnus.support.boundary import user_places_arrays
from jaxmagnus.support.inputs import as_count
from jaxmagnus.support.interrupts import Watcher, watched
from jaxmagnus.support.limits import check_memory
from jaxmagnus.support.meshes import mesh_around
from jaxmagnus.support.platforms import has_cpu_backend
from jaxmagnus.support.progress import advancing, joined_bar
from jaxmagnus.support.tracing import QUICK_COMPILE, is_staging, is_traced, nodes_in, to_jax

Kept = dict[str, Any]

# The name of the mesh axis over which trajectories are spread.
DEVICE_AXIS = "trajectories"

# Inside a user's program, fewer numbers than this in all trajectories stay on one device.
_WORTH_SPREADING = 2**10
# Steps × numbers from which a run on an accelerator may be long, and so calls the host unasked.
_WORTH_WATCHING = 2e9
# On a CPU, with maps up to this size, so many steps × numbers take about a second.
_SMALL_MAP, _BRIEF_BATCH = 16, 2**26


class AbstractEnsemble(eqx.Module):
    """Everything needed to compute trajectory i from its number."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """About how many real numbers one trajectory works on. It sets the size of a chunk."""

    @property
    def chunk(self) -> int | None:
        """About how many trajectories a CPU should step at once, if `width` does not tell."""
        return None

    @property
    @abc.abstractmethod
    def kept_bytes(self) -> int:
        """The size of what is kept of one trajectory."""

    @abc.abstractmethod
    def simulate(
        self, ids: Int[Array, "chunks chunk"], valid: Bool[Array, "chunks chunk"]
    ) -> tuple[Kept, Statistics]:
        """Arrays that lead with the flattened `ids`, and the statistics of the `valid` ones."""

    @property
    def steps(self) -> int:
        """How many steps each trajectory takes, outside any transformation."""
        return sum(int(np.asarray(grid.first)[-1]) for grid in nodes_in(self, Grid))

    @property
    def map_size(self) -> int:
        """At most the size of the dense maps that a step may prepare for all trajectories."""
        return self.width

    def watched_by(self, watcher: Watcher) -> "AbstractEnsemble":
        """The same ensemble, with a loop that checks with `watcher`."""

        def is_grid(node: Any) -> bool:
            return isinstance(node, Grid)

        def attach(node: Any) -> Any:
            return dataclasses.replace(node, watcher=watcher) if is_grid(node) else node

        return jax.tree.map(attach, self, is_leaf=is_grid)


class Layout(NamedTuple):
    """A batch gives each device `chunks` chunks of `chunk` trajectories."""

    devices: tuple[Any, ...]
    chunks: int
    chunk: int

    @property
    def size(self) -> int:
        """Trajectories per batch."""
        return len(self.devices) * self.chunks * self.chunk


def plan_layout(
    trajectories: int,
    width: int,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    suited: int | None = None,
) -> Layout:
    """Chunks that fit a CPU's cache, in batches large enough to dwarf their shared work.

    `chunk_size` is the user's, and `suited` the ensemble's own `chunk`.
    """
    if devices is None:
        devices = jax.devices()
        if trajectories < 8 * len(devices) and jax.process_count() == 1:
            devices = devices[:1]
    elif not isinstance(devices, list | tuple) or not devices:
        raise TypeError("`devices` must be a non-empty list, such as jax.devices()[:1].")
    each = math.ceil(trajectories / len(devices))
    on_cpu = devices[0].platform == "cpu"
    most = max(16, min(2**14 if on_cpu else 2**18, (2**21 if on_cpu else 2**25) // width))
    if chunk_size is None:
        largest = min(most, suited or max(256, min(1024, 2**14 // width))) if on_cpu else most
    else:
        largest = as_count(chunk_size, "chunk_size")
    batches = math.ceil(each / max(most, largest))
    chunks = math.ceil(each / (batches * largest))
    chunk = math.ceil(each / (batches * chunks))
    if suited and on_cpu and chunk_size is None and chunk > 16:
        # Rows that lie a power of two apart would push each other out of the cache.
        chunk = 4 * math.ceil(chunk / 4)
        chunk += 4 * (chunk % 16 == 0)
    elif chunk > 8:
        chunk = min(largest, 8 * math.ceil(chunk / 8))  # whole SIMD registers
    return Layout(tuple(devices), chunks, chunk)


def check_kept(trajectories: int, size: int) -> None:
    """Refuse to keep `size` bytes of each trajectory, if that cannot fit."""
    check_memory(
        2 * trajectories * size,
        f"Keeping the output of {trajectories:,} trajectories",
        "Pass keep=() for statistics alone, or fewer `trajectories` or save times `ts`.",
    )


def run_ensemble(
    ensemble: AbstractEnsemble,
    trajectories: int,
    *,
    first: int = 0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = False,
    layout: Layout | None = None,
) -> tuple[Kept, Statistics]:
    """Simulate the trajectories numbered from `first`, and gather what they keep."""
    if first + trajectories >= 2**31 - 2**24:
        raise ValueError(
            f"`trajectories` reaches number {first + trajectories:.3g}, past the limit of 2.1e9. "
            "Split the run over several keys."
        )
    check_kept(trajectories, ensemble.kept_bytes)
    is_staged = is_traced(ensemble) or is_staging()
    if is_staged and _leaves_devices_to_user(ensemble, trajectories, devices):
        devices = jax.local_devices()[:1]
    if layout is None:
        layout = plan_layout(trajectories, ensemble.width, chunk_size, devices, ensemble.chunk)
    starts = np.arange(first, first + trajectories, layout.size, dtype=np.int32)
    end = to_jax(np.int32(first + trajectories))
    if is_staged:
        return _run_staged(ensemble, to_jax(starts), end, layout, trajectories)
    parts, total = [], None
    is_watched = _is_watched(ensemble, trajectories, layout, progress)
    static, arrays = _split(ensemble)
    with joined_bar(trajectories, "trajectories", progress) as bar:
        for start in starts:
            launch = functools.partial(_run_batch_now, static, arrays, to_jax(start), end, layout)
            with advancing(bar, min(layout.size, first + trajectories - int(start))) as show:
                kept, shares = watched(launch, show) if is_watched else launch()
                # Fetching waits for every device, so batches do not pile up.
                statistics = _merge_devices(jax.device_get(shares))
            total = statistics if total is None else _merge(total, statistics)
            parts.append(kept)
    assert total is not None
    whole = len(parts) == 1 and layout.size == trajectories
    return (parts[0] if whole else _concatenate(parts, trajectories)), total


def _is_watched(
    ensemble: AbstractEnsemble, trajectories: int, layout: Layout, progress: bool | None
) -> bool:
    """Whether the loop calls the host now and then, to show its progress and to be interrupted."""
    if jax.process_count() > 1:  # the others would wait for ever for a process that stopped
        return False
    width, size = ensemble.width, ensemble.map_size
    if layout.devices[0].platform == "cpu":
        # Brief batches are spared the compiling. The time of a large step cannot be foreseen.
        numbers = layout.chunks * layout.chunk * width + size**3 + 200
        return size > _SMALL_MAP or ensemble.steps * numbers > _BRIEF_BATCH
    is_long = ensemble.steps * (trajectories * width + 1000) > _WORTH_WATCHING
    return (is_long if progress is None else progress) and has_cpu_backend()


def _leaves_devices_to_user(
    ensemble: AbstractEnsemble, trajectories: int, devices: Sequence[Any] | None
) -> bool:
    """Whether a run inside the user's program stays where that runs, and spreads no further."""
    if not mesh_around(ensemble).empty:
        return True
    if devices is not None or jax.process_count() > 1 or jax.device_count() == 1:
        return False
    return trajectories * ensemble.width < _WORTH_SPREADING or user_places_arrays()


_merge = jax.jit(Statistics.merge)


@eqx.filter_jit
def _concatenate(parts: list[Kept], count: int) -> Kept:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)


@eqx.filter_jit
def _run_staged(
    ensemble: AbstractEnsemble, starts: Array, end: Array, layout: Layout, count: int
) -> tuple[Kept, Statistics]:
    def batch(start: Array) -> tuple[Kept, Statistics]:
        kept, shares = _run_batch_staged(*_split(ensemble), start, end, layout)
        return kept, _merge_devices(shares)

    if len(starts) == 1:
        kept, statistics = batch(starts[0])
        return _concatenate([kept], count), statistics

    @jax.checkpoint
    def visit(total: Statistics, start: Array) -> tuple[Statistics, Kept]:
        kept, statistics = batch(start)
        return total.merge(statistics), kept

    shapes = jax.eval_shape(batch, starts[0])[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    total, kept = jax.lax.scan(visit, empty, starts)
    rows = len(starts) * layout.size
    return jax.tree.map(lambda leaf: leaf.reshape(rows, *leaf.shape[2:])[:count], kept), total


def _split(ensemble: AbstractEnsemble) -> tuple[tuple, tuple]:
    """The hashable part of an ensemble, and its arrays."""
    leaves, structure = jax.tree.flatten(ensemble)
    arrays, others = eqx.partition(tuple(leaves), eqx.is_array)
    return (structure, others), arrays


def _run_batch(
    static: tuple, arrays: tuple, start: Array, end: Array, layout: Layout, run: Array | None = None
) -> tuple[Kept, Statistics]:
    """What one batch keeps, and each device's statistics along a leading axis.

    `run` is the number of a `watched` call.
    """
    structure, others = static

    def on_device(arrays: tuple, ids: Array, end: Array, run: Any) -> tuple[Kept, Statistics]:
        ensemble = jax.tree.unflatten(structure, eqx.combine(arrays, others))
        if run is not None:
            ensemble = ensemble.watched_by(Watcher(run, layout.devices[0].platform == "cpu"))
        # Padding repeats the last trajectory, so it is as well behaved as a real one.
        kept, statistics = ensemble.simulate(jnp.minimum(ids, end - 1), ids < end)
        return kept, jax.tree.map(lambda leaf: leaf[None], statistics)

    ids = start + jnp.arange(layout.size, dtype=jnp.int32).reshape(-1, layout.chunk)
    if layout.devices == (jax.local_devices()[0],):
        return on_device(arrays, ids, end, run)
    mesh, split, whole = (
        Mesh(layout.devices, (DEVICE_AXIS,)),
        PartitionSpec(DEVICE_AXIS),
        PartitionSpec(),
    )
    output = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(whole, split, whole, whole),
        out_specs=split,
        check_vma=False,
    )(arrays, ids, end, run)
    if mesh.is_multi_process:  # so that every process can read the whole result
        return jax.lax.with_sharding_constraint(output, NamedSharding(mesh, whole))
    return output


# JAX takes compiler options only for a program that is not part of another.
_run_batch_now = jax.jit(_run_batch, static_argnums=(0, 4), compiler_options=QUICK_COMPILE)
_run_batch_staged = jax.jit(_run_batch, static_argnums=(0, 4))


@jax.jit
def _merge_devices(statistics: Statistics) -> Statistics:
    first = jax.tree.map(lambda leaf: leaf[0], statistics)
    rest = jax.tree.map(lambda leaf: leaf[1:], statistics)
    return jax.lax.scan(lambda total, part: (total.merge(part), None), first, rest)[0]
