"""A model's master equation dx/dt = A(t)x, as NumPy and SciPy matrices.

x is ρ.ravel(), with the levels of a pseudomode or the members of a hierarchy if there are any.
"""

import bisect
import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from tests.random_models.kernels import exponentials
from tests.random_models.structure import MODE_LEVELS, THERMAL, TIME_LOCAL
from tests.reference import dag, sandwich

# A hierarchy's Lorentzian bath becomes a mode with so many levels, and a thermal one is this deep.
_EXACT_LEVELS, _DEPTH = 7, 5
_LARGEST_DENSE = 64


def integrate(field, start, times, signal, *, rtol=1e-12, dense_output=False):
    """SciPy's solutions between `times` and the signal's edges, by their ends."""
    inner = [t for t in (*signal.edges, *signal.landmarks) if times[0] < t < times[-1]]
    x, found = np.asarray(start, complex), {}
    for t0, t1 in itertools.pairwise(np.unique([*times, *inner])):
        # The signal is read strictly inside the stretch, where it is smooth.
        low, high = np.nextafter(t0, t1), np.nextafter(t1, t0)

        def flat(t, y, low=low, high=high):
            return field(min(max(t, low), high), y.reshape(np.shape(start))).ravel()

        options = {"rtol": rtol, "atol": rtol / 100, "dense_output": dense_output}
        solution = solve_ivp(flat, (t0, t1), x.ravel(), "DOP853", **options)
        assert solution.success, solution.message
        x = solution.y[:, -1].reshape(x.shape)
        found[t1] = solution.sol if dense_output else x
    return found


def evolve(field, start, times, signal, **options):
    """The solution of dx/dt = field(t, x) at `times`."""
    found = {times[0]: start} | integrate(field, start, times, signal, **options)
    return np.array([found[t] for t in times])


def hamiltonian(model, amplitude, t):
    drive = amplitude * model.signal(t) * model.drive
    return model.H + drive + dag(drive)


class Equation:
    """The generator, the maps of the detectors, and the maps `embed` and `reduce` from and to ρ."""

    def __init__(self, model, amplitude):
        self.model, self.amplitude = model, amplitude
        s, self.levels, self.members = model.structure, 1, 1
        one, bath = np.eye(s.n), 0
        if s.memory == "Hierarchy" and s.kernel in THERMAL:
            bath = self._hierarchy()
        elif s.memory and s.memory not in TIME_LOCAL:
            bath = self._mode(MODE_LEVELS if s.memory == "Pseudomode" else _EXACT_LEVELS)
        self.size = self.members * (s.n * self.levels) ** 2
        self.is_dense = self.size <= _LARGEST_DENSE
        self.constant = self.commutator(model.H) + self._stored(bath)
        for J in [*model.jumps, *(detector.M for detector in model.detectors)]:
            loss = dag(J) @ J / 2
            self.constant += self.map(J, dag(J)) - self.map(loss, one) - self.map(one, loss)
        self.drives = [amplitude * self.commutator(X) for X in (model.drive, dag(model.drive))]
        self.O = _memory_operator(model, amplitude) if s.memory in TIME_LOCAL else None
        if self.O:
            # [Oρ, L†] is linear in the entries of O, and [L, ρO†] in their conjugates.
            L, units = model.bath.L, np.eye(s.n**2).reshape(-1, s.n, s.n)
            self.memory = np.stack(
                [sandwich(E, dag(L)) - sandwich(dag(L) @ E, one) for E in units]
                + [sandwich(L, E.T) - sandwich(one, E.T @ L) for E in units],
                axis=-1,
            )

        self.kicks, self.clicks = [], []
        for kind, M, efficiency, dark_rate in model.detectors:
            seen = efficiency**0.5 * M
            if kind == "Counter":
                self.clicks.append(self.map(seen, dag(seen)) + dark_rate * self.map(one, one))
                continue
            parts = [seen] if kind == "Homodyne" else [seen / 2**0.5, -1j * seen / 2**0.5]
            self.kicks += [self.map(part, one) + self.map(one, dag(part)) for part in parts]

        # Each row of `picks` selects one level of the mode.
        picks = [np.kron(one, row) for row in np.eye(self.levels)]
        top = np.eye(1, self.members)
        self.reduce = np.kron(top, sum(sandwich(P, P.T) for P in picks))
        self.embed = np.kron(top, sandwich(picks[0], picks[0].T)).T
        self.trace = one.ravel() @ self.reduce

    def map(self, left, right):
        """ρ → left ρ right, for operators of the system."""
        left, right = (sparse.kron(X, np.eye(self.levels)) for X in (left, right.T))
        return self._stored(sparse.kron(sparse.eye(self.members), sparse.kron(left, right)))

    def commutator(self, H):
        one = np.eye(len(H))
        return -1j * (self.map(H, one) - self.map(one, H))

    def matrix(self, t):
        """A(t)."""
        f = self.model.signal(t)
        A = self.constant + f * self.drives[0] + np.conj(f) * self.drives[1]
        if self.O:
            O = self.O(t).ravel()
            A += self.memory @ np.concatenate([O, O.conj()])
        return A

    def apply(self, t, x):
        """A(t)x, for one state or for columns of them."""
        if self.is_dense:
            return self.matrix(t) @ x
        f = self.model.signal(t)
        return self.constant @ x + f * (self.drives[0] @ x) + np.conj(f) * (self.drives[1] @ x)

    def start(self):
        rho = self.model.start
        return self.embed @ (np.outer(rho, rho.conj()) if rho.ndim == 1 else rho).ravel() + 0j

    def states(self, xs):
        """The density matrices of states along the last axis."""
        return (xs @ self.reduce.T).reshape(*xs.shape[:-1], *self.model.H.shape)

    def _stored(self, matrix):
        if not sparse.issparse(matrix):
            return matrix
        matrix = sparse.csr_array(matrix, dtype=complex)
        matrix.eliminate_zeros()
        return matrix.toarray() if self.is_dense else matrix

    def _mode(self, levels):
        """A damped mode a, which has the kernel c exp(−wτ) when it couples as √c (L a† + L† a)."""
        self.levels, (L, parameters) = levels, self.model.bath
        (c,), (w,) = exponentials("Lorentzian", parameters)
        a = np.kron(np.eye(len(L)), np.diag(np.sqrt(np.arange(1, levels)), 1))
        coupling, one = c**0.5 * np.kron(L, np.eye(levels)) @ dag(a), np.eye(len(a))
        G = -1j * (coupling + dag(coupling)) - w * dag(a) @ a
        return sparse.kron(G, one) + sparse.kron(one, G.conj()) + 2 * w.real * sparse.kron(a, a)

    def _hierarchy(self):
        """The equations of Tanimura and Kubo for a Hermitian L, with α* = Σ c̃ exp(−wτ).

        dρ_j/dt gains −(j·w) ρ_j − i Σ_k ([L, ρ_{j+k}] + j_k (c_k L ρ_{j−k} − c̃_k ρ_{j−k} L)).
        """
        L, parameters = self.model.bath
        c, w = exponentials(self.model.structure.kernel, parameters, matsubara=2)
        mirrored = c[np.abs(w[:, None] - w.conj()).argmin(axis=1)].conj()
        # The fast, weak Matsubara terms are cut at half the depth.
        cost = np.where(np.arange(len(w)) < len(w) - 3, 1, 2)
        indices = [j for j in np.ndindex(*[_DEPTH + 1] * len(w)) if cost @ j <= _DEPTH]
        place, self.members = {j: i for i, j in enumerate(indices)}, len(indices)
        left, right = sandwich(L, np.eye(len(L))), sandwich(np.eye(len(L)), L)
        total = sparse.kron(sparse.diags(-(np.array(indices) @ w)), np.eye(len(left)))
        for k, step in enumerate(np.eye(len(w), dtype=int)):
            up = sparse.lil_array((self.members, self.members))
            for j, i in place.items():
                if (above := tuple(j + step)) in place:
                    up[i, place[above]] = above[k] ** 0.5  # members are scaled by 1/√(j!)
            total -= 1j * sparse.kron(up, left - right)
            total -= 1j * sparse.kron(up.T, c[k] * left - mirrored[k] * right)
        return total


def _memory_operator(model, amplitude):
    """O(t) of a time-local memory, as the manual defines it."""
    (L, parameters), s = model.bath, model.structure
    if s.memory == "Explicit":
        return lambda t: np.tanh(t) * parameters[0]
    c, w = exponentials(s.kernel, parameters)
    if s.memory == "Bare":
        return lambda t: L * (-c * np.expm1(-w * t) / w).sum()
    source, decay = c[:, None, None] * L, w[:, None, None]

    def field(t, O):
        G = -1j * hamiltonian(model, amplitude, t)
        if s.memory == "SelfConsistent":
            G = G - dag(L) @ O.sum(axis=0)
        return source - decay * O + np.tensordot(O, G, (1, 1)).swapaxes(1, 2) - O @ G

    options = {"rtol": 1e-8 if s.kernel in THERMAL else 1e-12, "dense_output": True}
    pieces = integrate(field, 0 * source, model.ts[[0, -1]], model.signal, **options)
    ends = list(pieces)
    return lambda t: pieces[ends[bisect.bisect(ends[:-1], t)]](t).reshape(source.shape).sum(axis=0)
