"""Whether `Hierarchy()` meets its tolerance on random baths. Nothing here is timed.

The reference for pure dephasing is a quadrature of the spectral density. For the other models it is
the hierarchy at a tenth of the tolerance, or at less until it has more members. The tests compare
its equations with QuTiP's.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

import jaxmagnus as jm
from benchmarks.common import configure, machine, parser, table

TOL = 1e-3
KINDS = "DrudeLorentz", "Underdamped", "Ohmic", "SpectralDensity"


class Case(NamedTuple):
    kind: str
    H: np.ndarray
    L: np.ndarray
    kernel: Any
    density: Any
    reorganisation: float
    temperature: float
    psi: np.ndarray
    ts: np.ndarray
    dephases: bool

    def solve(self, memory: jm.Hierarchy) -> jm.Result:
        gen = jm.Liouvillian(self.H, baths=[jm.Bath(self.L, self.kernel, memory=memory)])
        return jm.mesolve(gen, self.psi, self.ts)


def draw(seed: int) -> Case:
    """A qubit of splitting about 1. Reorganisation energies span 0.003 to 1, and T 0.03 to 3."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def hermitian() -> np.ndarray:
        X = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
        X = X + X.conj().T
        return X / np.ptp(np.linalg.eigvalsh(X))

    kind, dephases = KINDS[seed % 4], seed % 3 == 0
    energy, T, width = between(0.003, 1), between(0.03, 3), between(0.5, 4)
    kernel, density = bath_of(kind, energy, width, T, rng.uniform(), between(0.1, 1.5))
    H, L = between(0.5, 2) * hermitian(), hermitian()
    # A finer hierarchy for a strongly coupled fitted kernel would take many minutes.
    dephases |= energy > 0.5 and kind in KINDS[2:]
    if dephases:
        H, L = (np.diag(np.linalg.eigvalsh(X)) for X in (H, L))
    psi = np.linalg.eigh(hermitian())[1][:, 0]
    ts = np.linspace(0, between(5, 20), 41)
    return Case(kind, H, L, kernel, density, energy, T, psi, ts, dephases)


def bath_of(kind: str, energy: float, width: float, T: float, shape: float, damping: float) -> Any:
    """A kernel of about this reorganisation energy, and its J(ω) written out."""
    if kind == "DrudeLorentz":
        return jm.DrudeLorentz(
            energy, width, T
        ), lambda w: 2 * energy * width * w / (w**2 + width**2)
    if kind == "Underdamped":
        lam, gamma = (2 * energy) ** 0.5 * width, damping * width
        return jm.Underdamped(
            lam, gamma, width, T
        ), lambda w: lam**2 * gamma * w / ((w**2 - width**2) ** 2 + (gamma * w) ** 2)
    if kind == "Ohmic":
        alpha, s = np.pi * energy / width, 0.6 + 1.4 * shape
        return jm.Ohmic(
            alpha, width, s, T
        ), lambda w: alpha * width * (w / width) ** s * np.exp(-w / width)

    def density(w: Any) -> Any:
        return 3.5 * energy * w / width * np.exp(-((w / width - shape) ** 2))

    return jm.SpectralDensity(density, T), density


def dephased(H: Any, L: Any, density: Any, T: float, psi: Any, ts: np.ndarray) -> np.ndarray:
    """The exact states for a diagonal H and L, from g(t) = ∫₀ᵗ∫₀ˢ α by quadrature."""

    def noise(w: float) -> float:
        return density(w) / w**2 / (np.tanh(w / 2 / T) if T else 1)

    def lineshape(t: float) -> complex:
        if t == 0:
            return 0
        edge, options = 20 / t, {"limit": 400, "epsabs": 1e-10}
        real = quad(lambda w: noise(w) * 2 * np.sin(w * t / 2) ** 2, 0, edge, **options)[0]
        real += quad(noise, edge, np.inf, **options)[0]
        real -= quad(noise, edge, np.inf, weight="cos", wvar=t, epsabs=1e-10)[0]
        imag = quad(lambda w: density(w) * (np.sin(w * t) - w * t) / w**2, 0, edge, **options)[0]
        imag -= t * quad(lambda w: density(w) / w, edge, np.inf, **options)[0]
        imag += quad(lambda w: density(w) / w**2, edge, np.inf, weight="sin", wvar=t, epsabs=1e-10)[
            0
        ]
        return (real + 1j * imag) / np.pi

    g, (E, l) = (
        np.array([lineshape(t) for t in ts])[:, None, None],
        np.real([np.diag(H), np.diag(L)]),
    )
    exponent = 1j * (E[:, None] - E) * ts[:, None, None]
    exponent += (l[:, None] - l) * (g * l[:, None] - g.conj() * l)
    return np.outer(psi, np.conj(psi)) * np.exp(-exponent)


def errors(case: Case) -> tuple[float, jm.Result]:
    """The largest error of the default's states, and its result."""
    result = case.solve(jm.Hierarchy())
    if case.dephases:
        exact = dephased(case.H, case.L, case.density, case.temperature, case.psi, case.ts)
    else:
        finer = (case.solve(jm.Hierarchy(tol=TOL / 10**k)) for k in range(1, 6))
        exact = np.asarray(
            next(r for r in finer if r.final_state.size > result.final_state.size).states
        )
    return float(np.linalg.norm(np.asarray(result.states) - exact, axis=(1, 2)).max()), result


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 60), help="first and end")
    options = arguments.parse_args()
    configure()
    print(f"Errors of Hierarchy() at tol = {TOL:g}, on {machine()}")
    found = []

    def row(seed: int) -> list[Any]:
        case = draw(seed)
        cells = [seed, case.kind, f"{case.reorganisation:.3f}", f"{case.temperature:.2f}"]
        try:
            error, result = errors(case)
        except ValueError as refusal:
            return [*cells, "", "", "", "", str(refusal).split(". ")[0]]
        found.append((error, float(result.error_estimate)))
        chosen, members = result.settings["hierarchy"], len(result.final_state) // 2
        return [
            *cells,
            *chosen["terms"],
            chosen["depth"],
            members,
            *(f"{x:.1e}" for x in found[-1]),
        ]

    header = (
        "seed",
        "kernel",
        "reorganisation",
        "T",
        "terms",
        "depth",
        "members",
        "error",
        "estimate",
    )
    seeds = range(2) if options.quick else range(*options.seeds)
    table(header, map(row, seeds))
    error, estimate = np.transpose(found)
    print(
        f"\n{(error <= TOL).sum()} of {len(seeds)} within tol, {len(seeds) - len(found)} refused."
    )
    print(
        f"Largest error {error.max():.1e}; largest error / estimate {(error / estimate).max():.2f}."
    )


if __name__ == "__main__":
    main()
