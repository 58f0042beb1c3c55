"""A deterministic sweep over 1,024 pairs (γ, Ω), as a user's vmap, beside Diffrax's Dopri8.

H = ω₀σz/2, L = σ₋ + sin(10t)σx, Bare memory, from |+⟩ over [0, 2]. Each solver gets the cheapest
number of steps whose largest error is within 1e-8. Dopri8 is slower with adaptive steps.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmagnus as jm
from benchmarks.common import (
    configure,
    duration,
    machine,
    parser,
    seconds,
    side_by_side,
    table,
    warm_time,
)
from jaxmagnus.examples import sm, sx, sy, sz

TARGET = 1e-8


def coupling(t: Any) -> Any:
    return jnp.sin(10 * t)


def ours(gamma: Any, omega: Any, omega0: float, steps: int, **options: Any) -> jax.Array:
    bath = jm.Bath(sm + jm.modulated(coupling, sx), jm.Lorentzian(gamma, omega), memory=jm.Bare())
    gen = jm.Liouvillian(omega0 / 2 * sz, baths=[bath])
    method = jm.Magnus(3, substeps=steps, **options)
    plus = np.ones(2) / np.sqrt(2)
    return jm.mesolve(gen, plus, [0, 2], method=method, observables=[sx, sy, sz]).expects[:, -1]


def dopri8(gamma: Any, omega: Any, omega0: float, tolerance: Any = None, steps: Any = None) -> Any:
    """The peer at its best: the Bloch equations in real arithmetic, worked out by hand.

    As a product of coefficients and matrices they run twice as fast as entry by entry, where XLA
    recomputes the sines for each entry.
    """
    scale = gamma / 2 / (gamma**2 + omega**2)
    turn = np.zeros((4, 4))
    turn[0, 1], turn[1, 0] = -1, 1

    def field(t: Any, bloch: jax.Array, _: None) -> jax.Array:
        decay, u = jnp.exp(-gamma * t), coupling(t)
        a, b, s = 1 - decay * jnp.cos(omega * t), decay * jnp.sin(omega * t), 1 + 2 * u
        shift, rate = scale * (b * gamma - a * omega), 2 * scale * (a * gamma + b * omega)
        loss = jnp.diag(jnp.stack([0.5, s**2 / 2, (1 + u) ** 2 + u**2, 0])).at[2, 3].set(s)
        matrices = jnp.stack([omega0 * turn, s * turn, -loss]).reshape(3, 16)
        return (jnp.stack([1.0, shift, rate]) @ matrices).reshape(4, 4) @ bloch

    start = jnp.array([1.0, 0.0, 0.0, 1.0])
    solve = functools.partial(diffrax.diffeqsolve, diffrax.ODETerm(field), diffrax.Dopri8(), 0, 2)
    if steps is not None:
        return solve(2 / steps, start).ys[0, :3]
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    return solve(None, start, stepsize_controller=controller).ys[0, :3]


def cheapest(solve: Callable[[Any], Any], settings: Iterable[Any], exact: Any) -> tuple[Any, float]:
    """The first setting that meets the target, and its largest Frobenius error."""
    for setting in settings:
        error = float(np.linalg.norm(solve(setting) - exact, axis=1).max() / np.sqrt(2))
        if error <= TARGET:
            return setting, error
    raise RuntimeError("No setting reaches the target.")


def rows(omega0: float, side: int) -> Iterator[list[str]]:
    axes = np.linspace(0.5, 4, side), omega0 * np.linspace(0.8, 0.9, side)
    pairs = [grid.ravel() for grid in np.meshgrid(*axes)]
    peer = jax.jit(jax.vmap(dopri8, (0, 0, None, None)))
    exact = np.asarray(peer(*pairs, omega0, 1e-13))
    stepped = jax.jit(jax.vmap(lambda *x: dopri8(*x[:3], steps=x[3]), (0, 0, None, None)))
    count, fixed_error = cheapest(lambda n: stepped(*pairs, omega0, n), range(20, 400, 3), exact)

    def swept(steps: int) -> Any:
        return jax.jit(jax.vmap(lambda *pair: ours(*pair, omega0, steps)))(*pairs)

    # Order 6 predicts the steps from one trial, so that few step counts are compiled.
    trial = float(np.linalg.norm(swept(100) - exact, axis=1).max() / np.sqrt(2))
    guess = int(100 * (trial / TARGET) ** (1 / 6)) + 1
    steps, error = cheapest(swept, range(guess, 4 * guess, 4), exact)
    magnus = functools.partial(ours, omega0=omega0, steps=steps)
    solvers = {
        f"Dopri8, {count} fixed steps": (lambda *x: dopri8(*x, omega0, steps=count), fixed_error),
        f"Magnus(3), {steps} steps": (magnus, error),
        "the same, `use_expm=True`": (functools.partial(magnus, use_expm=True), error),
    }

    def program(solve: Callable[..., Any]) -> Callable[[], Any]:
        return functools.partial(jax.jit(jax.vmap(solve)), *pairs)

    def gradient(solve: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda *pair: solve(*pair)[2], (0, 1))

    solves, errors = zip(*solvers.values(), strict=True)
    programs = [*map(program, solves)]
    first = [*map(seconds, programs)]
    warm = [*side_by_side(programs[:2]), warm_time(programs[2], 2)]
    gradients = [*map(duration, side_by_side([program(gradient(f)) for f in solves[:2]])), ""]
    for i, name in enumerate(solvers):
        times = duration(warm[i]), duration(first[i]), gradients[i]
        yield [f"{omega0:g}", name, f"{errors[i]:.1e}", *times]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    configure()
    print(machine("diffrax"))
    table(
        ["ω₀", "solver", "largest error", "warm", "first call", "gradient in (γ, Ω)"],
        (
            row
            for omega0 in ([50.0] if quick else [50.0, 5.0])
            for row in rows(omega0, 2 if quick else 32)
        ),
    )


if __name__ == "__main__":
    main()
