"""Progress bars for long calls."""

import jax
from tqdm import tqdm


def progress_bar(total: int, unit: str, enabled: bool) -> tqdm:
    """A bar on standard error that appears once a call has taken a second."""
    shown = enabled and jax.process_index() == 0
    return tqdm(total=total, unit=f" {unit}", disable=not shown, delay=1.0, dynamic_ncols=True)
