"""jaxmagnus and QuTiP behind the calls of `notebooks.py`, each with its default settings."""

import functools
from typing import Any

import numpy as np


class Ours:
    """Each solver returns its observables as NumPy arrays."""

    def __init__(self) -> None:
        import jax

        import jaxmagnus as jm

        jm.configure(cache=False)
        self.jm, self.key, self.jax_exp = jm, jax.random.key, jax.numpy.exp
        self.destroy, self.identity, self.tensor = jm.ops.destroy, jm.ops.identity, jm.ops.tensor

    def matrix(self, array: np.ndarray) -> Any:
        return self.identity(len(array)) @ array

    def ket(self, dims: list[int], levels: list[int]) -> Any:
        return functools.reduce(np.kron, (np.eye(n)[k] for n, k in zip(dims, levels, strict=True)))

    def mesolve(self, H: Any, start: Any, ts: Any, jumps: list, seen: list) -> Any:
        gen = self.jm.Liouvillian(H, jump_ops=jumps)
        return np.asarray(
            self.jm.mesolve(gen, start, ts, observables=seen, keep=["expects"]).expects
        )

    def sesolve(self, H: Any, start: Any, ts: Any, seen: list) -> Any:
        gen = self.jm.Liouvillian(H)
        return np.asarray(
            self.jm.sesolve(gen, start, ts, observables=seen, keep=["expects"]).expects
        )

    def steadystate(self, H: Any, jumps: list, seen: list) -> Any:
        gen = self.jm.Liouvillian(H, jump_ops=jumps)
        return np.asarray(self.jm.steadystate(gen, observables=seen).expects)

    def spectrum(self, H: Any, omegas: Any, jumps: list, A: Any, B: Any) -> Any:
        return np.asarray(self.jm.spectrum(self.jm.Liouvillian(H, jump_ops=jumps), omegas, A, B))

    def correlation(self, H: Any, taus: Any, jumps: list, A: Any, B: Any) -> Any:
        gen = self.jm.Liouvillian(H, jump_ops=jumps)
        return np.asarray(self.jm.correlation(gen, None, taus, A, B))

    def hierarchy(self, H: Any, L: Any, bath: tuple, start: Any, ts: Any, seen: list) -> Any:
        jm = self.jm
        own = jm.Bath(L, jm.DrudeLorentz(*bath[:2], temperature=bath[2]), memory=jm.Hierarchy())
        return np.asarray(jm.mesolve(jm.Liouvillian(H, [own]), start, ts, observables=seen).expects)

    def homodyne(
        self, H: Any, start: Any, ts: Any, jumps: list, M: Any, eta: float, seen: list, paths: int
    ) -> Any:
        gen = self.jm.Liouvillian(H, jump_ops=jumps, detectors=[self.jm.Homodyne(M, eta)])
        return self._mean(self.jm.smesolve, gen, start, ts, seen, paths)

    def counted(self, H: Any, start: Any, ts: Any, jumps: list, seen: list, paths: int) -> Any:
        gen = self.jm.Liouvillian(H, detectors=list(map(self.jm.Counter, jumps)))
        return self._mean(self.jm.ssesolve, gen, start, ts, seen, paths)

    def _mean(self, solver: Any, gen: Any, start: Any, ts: Any, seen: list, paths: int) -> Any:
        options = {"trajectories": paths, "observables": seen, "keep": ["expects"]}
        return np.asarray(solver(gen, start, ts, key=self.key(0), **options).mean_expects)


class Qutip:
    """The same calls. Its trajectories get a step of 0.01, ten times its default."""

    jax_exp = np.exp

    def __init__(self) -> None:
        import qutip
        from qutip.solver import heom

        self.qt, self.heom, self.matrix = qutip, heom, lambda array: qutip.Qobj(array).to("csr")
        self.destroy, self.identity, self.tensor = qutip.destroy, qutip.qeye, qutip.tensor
        self.ket = qutip.basis

    def mesolve(self, H: Any, start: Any, ts: Any, jumps: list, seen: list) -> Any:
        return self.qt.mesolve(H, start, ts, jumps, e_ops=seen).expect

    def sesolve(self, H: Any, start: Any, ts: Any, seen: list) -> Any:
        return self.qt.sesolve(H, start, ts, e_ops=seen).expect

    def steadystate(self, H: Any, jumps: list, seen: list) -> Any:
        return self.qt.expect(seen, self.qt.steadystate(H, jumps))

    def spectrum(self, H: Any, omegas: Any, jumps: list, A: Any, B: Any) -> Any:
        return self.qt.spectrum(H, omegas, jumps, A, B)

    def correlation(self, H: Any, taus: Any, jumps: list, A: Any, B: Any) -> Any:
        return self.qt.correlation_2op_1t(H, None, taus, jumps, A, B)

    def hierarchy(self, H: Any, L: Any, bath: tuple, start: Any, ts: Any, seen: list) -> Any:
        """Three truncations, as it takes to see that one has converged."""
        environment = self.qt.DrudeLorentzEnvironment(lam=bath[0], gamma=bath[1], T=bath[2])
        for terms, depth in (1, 4), (2, 6), (3, 8):
            fitted, rest = environment.approximate("pade", Nk=terms, compute_delta=True)
            system = self.qt.liouvillian(H) + self.qt.system_terminator(L, rest)
            solver = self.heom.HEOMSolver(system, (fitted, L), depth, options={"progress_bar": ""})
            found = solver.run(start.proj(), ts, e_ops=seen).expect
        return found

    def homodyne(
        self, H: Any, start: Any, ts: Any, jumps: list, M: Any, eta: float, seen: list, paths: int
    ) -> Any:
        missed = [(1 - eta) ** 0.5 * M] * (eta < 1)
        options = {"ntraj": paths, "seeds": 0, "options": {"dt": 0.01, "progress_bar": ""}}
        found = self.qt.smesolve(
            H, start, ts, jumps + missed, [eta**0.5 * M], e_ops=seen, **options
        )
        return found.average_expect

    def counted(self, H: Any, start: Any, ts: Any, jumps: list, seen: list, paths: int) -> Any:
        options = {"ntraj": paths, "seeds": 0, "options": {"progress_bar": ""}}
        return self.qt.mcsolve(H, start, ts, jumps, e_ops=seen, **options).average_expect


LIBRARIES = {"ours": Ours, "qutip": Qutip}
