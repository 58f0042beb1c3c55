"""The sizes of a space's tensor factors, as QuTiP, dynamiqs and `ops` label their operators."""

from collections.abc import Mapping
from typing import Any

from jaxmagnus.support.guards import caution

Dims = tuple[int, ...]


def dims_of(value: Any) -> Dims | None:
    """The factors of an operator or a state. One factor alone says nothing, and gives None."""
    dims = getattr(value, "dims", None)
    if isinstance(dims, list) and dims and isinstance(dims[0], list):
        dims = dims[0]  # QuTiP lists the rows' factors, then the columns'
    if not isinstance(dims, list | tuple) or not all(isinstance(d, int) for d in dims):
        return None
    return tuple(dims) if len(dims) > 1 else None


def agreed_dims(named: Mapping[str, Dims | None]) -> Dims | None:
    """The first dims that are given, with a warning if others differ from them."""
    given = [(name, dims) for name, dims in named.items() if dims is not None]
    for name, dims in given[1:]:
        if dims != given[0][1]:
            caution(
                True,
                f"{given[0][0]} has the tensor dims {list(given[0][1])}, but {name} has "
                f"{list(dims)}. Build every operator and state with the factors in the same order.",
            )
            break
    return given[0][1] if given else None


def refuse_superoperator(value: Any, name: str) -> None:
    """Raise if `value` is labelled as a map of density matrices."""
    if getattr(value, "issuper", False) is True or getattr(value, "vectorized", False) is True:
        raise TypeError(
            f"`{name}` is a superoperator, but must be an operator on states. Pass the Hamiltonian "
            "and the jump operators that it was built from, as jm.Liouvillian(H, jump_ops=[...])."
        )
