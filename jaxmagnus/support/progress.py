"""Progress bars for long calls."""

import contextlib
from collections.abc import Iterator

import jax
from jaxtyping import Array, Float
from tqdm import tqdm

# The bar that compiled code reports to, where its share of that bar starts, and the share's size.
_followed: list[tuple[tqdm, float, float]] = []


def progress_bar(total: int, unit: str, enabled: bool, initial: int = 0) -> tqdm:
    """A bar on standard error that appears once a call has taken a second."""
    shown = enabled and jax.process_index() == 0
    return tqdm(total=total, initial=initial, unit=f" {unit}", disable=not shown, delay=1.0)


@contextlib.contextmanager
def joined_bar(total: int, unit: str, enabled: bool) -> Iterator[tqdm]:
    """The bar that a caller is already `advancing`, or else a new one."""
    if enabled and _followed:
        yield _followed[-1][0]
    else:
        with progress_bar(total, unit, enabled) as bar:
            yield bar


@contextlib.contextmanager
def advancing(bar: tqdm, amount: int) -> Iterator[None]:
    """Move `bar` by `amount` over the block, following any `tick` on the way."""
    if bar.disable:
        yield
        return
    start = bar.n
    _followed.append((bar, start, amount))
    try:
        yield
        bar.update(start + amount - bar.n)
    finally:
        _followed.pop()


def tick(fraction: Float[Array, ""]) -> None:
    """Report from compiled code how much of the current block is done. It calls the host."""
    jax.debug.callback(_show, fraction)


def _show(fraction: float) -> None:
    for bar, start, amount in _followed[-1:]:
        bar.update(max(int(start + amount * min(float(fraction), 1)) - bar.n, 0))
