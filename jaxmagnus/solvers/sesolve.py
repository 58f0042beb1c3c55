"""The Schrödinger equation."""

from collections.abc import Sequence
from typing import Any

from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.results.result import Result
from jaxmagnus.solvers.arguments import KEEP, as_keep, as_ket_start, as_observables, tensor_dims
from jaxmagnus.solvers.deterministic import as_method, solve
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.tracing import staying_on_host


@entry_point
def sesolve(
    gen: AbstractGenerator,
    psi0: Any,
    ts: Any,
    *,
    tol: float | None = None,
    method: AbstractMethod | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = KEEP,
    progress: bool | None = None,
) -> Result:
    """Solve dψ/dt = −iH(t)ψ from ψ(ts[0]) = psi0, for a model with nothing but a Hamiltonian.

    `psi0` is a normalised ket (n,), or an earlier result of `sesolve` to continue. The other
    arguments are those of `mesolve`. The result's `states` are kets, (times, n).

    >>> result = jm.sesolve(jm.Liouvillian(sx), [1, 0], [0, np.pi / 2])
    >>> round(float(result.states[-1, 1].imag), 6)
    -1.0
    """
    with staying_on_host():
        start, method = as_ket_start(gen, psi0, ts), as_method(method, tol, "sesolve")
        parts = as_observables(observables, gen.system_dim)
    if not gen.is_closed():
        raise ValueError(
            "`gen` has `baths`, `jump_ops` or `detectors`, so its state does not stay a ket. "
            "Use mesolve for the mean state, or ssesolve for measured kets."
        )
    dims = tensor_dims(gen, psi0, observables)
    return solve("sesolve", start, method, parts, as_keep(keep), progress, dims)
