"""The features that a seed combines: solver, memory, detectors, signal, format and derivative."""

from typing import NamedTuple

import numpy as np

from tests.random_models.signals import FORMS, UNTRACEABLE

# So many consecutive seeds differ only in their values, and so share most compiled code.
SEEDS_PER_STRUCTURE = 10
# Some features compile anew for every model. Only so many seeds of a structure keep them.
_COSTLY_SEEDS = 2
SOLVERS = (
    *("mesolve", "sesolve", "smesolve", "ssesolve", "qsdsolve"),
    *("smefilter", "correlation", "spectrum", "steadystate"),
)
# The solvers take turns, and those with the most features take several.
_TURNS = (*SOLVERS, "mesolve", "smesolve", "smefilter", "correlation", "mesolve", "smesolve")
_FORMS = dict.fromkeys(FORMS, 1) | dict.fromkeys(UNTRACEABLE, 0.7) | {"jax.numpy": 2.5}
FORMATS = "NumPy", "SciPy", "QuTiP", "dynamiqs", "jm.ops"
SAMPLERS = "smesolve", "ssesolve", "qsdsolve"
TIME_LOCAL = "Bare", "Explicit", "Redfield", "SelfConsistent"
EXACT = "Pseudomode", "Hierarchy"
THERMAL = "DrudeLorentz", "Underdamped", "Ohmic"
MODE_LEVELS = 4


class Structure(NamedTuple):
    """A model without its numbers."""

    solver: str
    n: int
    memory: str | None
    kernel: str | None
    detectors: tuple[str, ...]
    feedback: bool
    # Whether the start is pure, every efficiency is 1, and no jump operator hides anything.
    ideal: bool
    signal: str | None
    complex_signal: bool
    format: str
    single: bool
    picture: bool
    derivative: str | None
    # Whether the solver works in the steady state.
    stationary: bool
    # Whether a filter is given the times of clicks, in place of their counts.
    tags: bool
    family: str = "random"
    pace: str = "slow"
    saves: str = "even"

    @property
    def samples(self):
        return self.solver in SAMPLERS


def pick(rng, options):
    """One of a sequence, or a key of a dictionary of weights."""
    weights = np.array(list(options.values()) if isinstance(options, dict) else [1] * len(options))
    return list(options)[rng.choice(len(weights), p=weights / weights.sum())]


def draw_structure(seed):
    """Features that the manual allows together."""
    index = seed // SEEDS_PER_STRUCTURE
    rng, own = np.random.default_rng([0, index]), np.random.default_rng([3, seed])
    solver = _TURNS[index % len(_TURNS)]
    stationary = solver in ("steadystate", "spectrum")
    stationary |= solver == "correlation" and rng.random() < 0.5
    memory, kernel = _draw_memory(rng, solver)
    is_slow_filter = memory in EXACT and solver == "smefilter"
    n = pick(
        rng,
        {2: 3, 3: 0 if is_slow_filter else 4, 5: (1 if solver in SAMPLERS else 2) * (not memory)},
    )
    detectors = _draw_detectors(rng, solver, memory)
    signal = None if stationary or rng.random() < 0.15 else pick(rng, _FORMS)
    has_kets = solver in ("sesolve", "qsdsolve")
    share_ideal = 0 if stationary or memory in TIME_LOCAL else 0.8 if solver == "ssesolve" else 0.3
    can_steer = solver in ("smesolve", "ssesolve") and n <= 3 and memory not in EXACT
    shared = Structure(
        solver=solver,
        n=n,
        memory=memory,
        kernel=kernel,
        detectors=detectors,
        feedback=bool(rng.random() < 0.3 * can_steer),
        ideal=bool(has_kets or rng.random() < share_ideal),
        signal=signal,
        complex_signal=bool(rng.random() < 0.4),
        single=bool(rng.random() < 0.15),
        picture=bool(not stationary and rng.random() < 0.2),
        derivative=pick(rng, {None: 8 if solver in SAMPLERS else 3, "forward": 1, "reverse": 1}),
        stationary=bool(stationary),
        tags=bool(solver == "smefilter" and detectors == ("Counter",) and rng.random() < 0.5),
        format=pick(own, FORMATS),
    )
    if seed % SEEDS_PER_STRUCTURE >= _COSTLY_SEEDS:
        shared = _cheaper(shared)
    # Each seed has a family, saves and pace of its own, unless compiling anew would be costly.
    is_costly = shared.samples or solver == "smefilter" or shared.derivative or shared.memory
    rest = rng if is_costly else own
    family = _draw_family(rest if n <= 3 else rng, shared)
    saves = pick(rest, {"one bin": 1, "even": 1.5, "uneven": 1.5, "burn-in": 1.5})
    # A function that JAX cannot trace becomes a table, whose size depends on its pace.
    paces = ["slow", "fast", "pulse"][: 2 if signal == "Fourier" else 3]
    pace = pick(rng if signal in UNTRACEABLE else own, paces)
    if family == "shelved":
        pace = "fast"
    if shared.memory == "Hierarchy" and kernel in THERMAL and pace == "fast":
        pace = "slow"
    return shared._replace(family=family, saves=saves, pace=pace)


def _cheaper(s):
    """The structure without the features whose compiled code other models cannot use."""
    if s.memory == "Hierarchy":
        s = s._replace(memory=None, kernel=None)
    if s.samples or s.solver == "smefilter":
        s = s._replace(derivative=None)
    return s._replace(detectors=s.detectors[:1]) if s.feedback else s


def _draw_family(rng, s):
    if s.solver == "qsdsolve" and s.memory:
        # Only here is the memory exact, so that the mean solves the master equation.
        return pick(rng, {"dephasing": 1, "emission": s.memory == "SelfConsistent" and s.n == 2})
    can_shelve = s.n == 3 and s.detectors in ((), ("Counter",))
    can_shelve &= not (s.stationary or s.memory or s.solver == "sesolve")
    # The reference's few Matsubara terms serve slow motion only.
    can_detune = not (s.memory == "Hierarchy" and s.kernel in THERMAL)
    # A weakly driven ladder emits too little for a feedback to act.
    weights = {"random": 4, "dark": 1.5, "ladder": 1.5 * (not s.feedback)}
    return pick(rng, weights | {"detuned": 2 * can_detune, "shelved": 3 * can_shelve})


def _draw_memory(rng, solver):
    allowed = {
        "sesolve": (),
        "ssesolve": (),
        "qsdsolve": ("Bare", "Redfield", "SelfConsistent"),
        **dict.fromkeys(["steadystate", "correlation", "spectrum"], EXACT),
    }.get(solver, TIME_LOCAL + EXACT)
    if not allowed or rng.random() < (0.4 if solver in ("mesolve", "qsdsolve") else 0.6):
        return None, None
    memory = pick(rng, {name: 0.5 if name == "Explicit" else 1 for name in allowed})
    if memory == "Explicit":
        return memory, None
    if memory == "Pseudomode" or solver == "qsdsolve":
        return memory, "Lorentzian"
    if memory == "Hierarchy":
        return memory, pick(rng, {"Lorentzian": 2, "DrudeLorentz": 1, "Underdamped": 1})
    return memory, pick(rng, ["Lorentzian", "Exponentials", *THERMAL])


def _draw_detectors(rng, solver, memory):
    is_measured = solver in ("smesolve", "ssesolve", "smefilter")
    if not is_measured and (solver in ("sesolve", "qsdsolve") or rng.random() < 0.7):
        return ()
    if solver == "smefilter" and memory in EXACT:
        return (pick(rng, ["Homodyne", "Counter"]),)  # more would make the reference slow
    options = {("Homodyne",): 3, ("Heterodyne",): 2, ("Counter",): 3, ("Homodyne", "Counter"): 1.5}
    options[("Homodyne", "Homodyne")] = 0.7
    if solver != "smefilter":
        options |= {("Counter", "Heterodyne"): 0.7, ("Counter", "Counter"): 0.7}
    return pick(rng, options)
