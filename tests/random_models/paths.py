"""Single measured paths in NumPy, on a Brownian path that refines the one a run has used."""

import itertools

import numpy as np

# Beyond this many of its own steps, the reference would take longer than the run.
_MOST_SUBSTEPS = 1200


def step_edges(model, dt):
    """The manual's grid: the fewest equal steps within `dt`, between saves and edges."""
    knots = np.unique(np.clip([*model.ts, *model.signal.edges], model.ts[0], model.ts[-1]))
    slack = 1e-5 if model.structure.single else 1e-9
    stretches = [
        np.linspace(t0, t1, 1 + int(np.ceil((t1 - t0) / dt * (1 - slack))))[1:]
        for t0, t1 in itertools.pairwise(knots)
    ]
    return np.concatenate([knots[:1], *stretches])


def refine(rng, normals, parts):
    """The normals of ΔW and H on equal parts of a step, given those (..., 2) of the whole."""
    lever = 0.5 - (np.arange(parts) + 0.5) / parts
    # Chen's relation has orthonormal rows, so conditioning is a projection.
    chen = np.block([[np.ones(parts), np.zeros(parts)], [12**0.5 * lever, np.ones(parts) / parts]])
    chen /= parts**0.5
    free = rng.normal(size=(*normals.shape[:-1], 2 * parts))
    return (free + (normals - free @ chen.T) @ chen).reshape(*normals.shape, parts)


def measured_paths(equation, edges, normals):
    """States (paths, times, n, n) and ΔY (paths, channels, bins), or None if that is too slow.

    `normals` (steps, channels, paths, 2) are those of ΔW and H on the steps between `edges`. The
    channels must commute. Runge-Kutta steps follow the Stratonovich equation along a parabola with
    each substep's ΔW and H (Foster, Lyons and Oberhauser, arXiv:1904.06998).
    """
    model, kicks, trace = equation.model, np.array(equation.kicks), equation.trace
    lengths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    rates = np.array([np.linalg.norm(equation.matrix(t), 1) for t in middles])
    parts = np.maximum(np.ceil(lengths * (rates + 2 * model.signal.omega) / 0.25), 3).astype(int)
    if parts.sum() > _MOST_SUBSTEPS:
        return None
    squares, rng = (kicks @ kicks).sum(axis=0), np.random.default_rng(model.seed)

    def drift(t, h):
        A = equation.matrix(t) - squares / 2
        # The path's mean square distance h/15 from its parabola adds h/30 Σ [B, [B, A]].
        return A + h / 30 * (squares @ A + A @ squares - 2 * (kicks @ A @ kicks).sum(axis=0))

    def field(A, speeds, x):
        kicked = kicks @ x
        means = (trace @ kicked).real
        change = A @ x + (kicked * (means + speeds)[:, None]).sum(axis=0)
        return change - (trace @ change) * x, means + speeds

    x = np.tile(equation.start()[:, None], normals.shape[2])
    Y = np.zeros(normals.shape[1:3])
    saved = [(x, Y)]
    for (t0, t1), count, own in zip(itertools.pairwise(edges), parts, normals, strict=False):
        h, fine = (t1 - t0) / count, refine(rng, own, count)
        for j in range(count):
            nodes = np.linspace(1e-9, 1 - 1e-9, 5)
            inputs = [
                (drift(t0 + (j + u) * h, h), fine[..., j] @ [1, (6 - 12 * u) / 12**0.5] / h**0.5)
                for u in nodes
            ]
            for first, middle, last in (inputs[:3], inputs[2:]):
                k1, m1 = field(*first, x)
                k2, m2 = field(*middle, x + h / 4 * k1)
                k3, m3 = field(*middle, x + h / 4 * k2)
                k4, m4 = field(*last, x + h / 2 * k3)
                x = x + h / 12 * (k1 + 2 * k2 + 2 * k3 + k4)
                Y = Y + h / 12 * (m1 + 2 * m2 + 2 * m3 + m4)
        if t1 in model.ts:
            saved.append((x, Y))
    xs, Ys = map(np.array, zip(*saved, strict=True))
    return equation.states(xs.transpose(2, 0, 1)), np.diff(Ys.T)
