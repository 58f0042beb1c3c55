"""A design as a new user would write it, for timing in a new process.

python -m benchmarks.first_designs
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import jaxmagnus as jm
from jaxmagnus import ops
from jaxmagnus.methods.base import AbstractMethod

# In ns, and in radians per ns.
DURATION, KNOTS, LIFETIME = 34.0, 16, 30e3
DETUNING, ANHARMONICITY, COUPLING = 2 * np.pi * np.array([0.6, -0.3, 0.015])
# To first order in time, for two qubits that only relax (Abad et al., PRL 129, 150504).
DECAY_LIMIT = 0.8 * DURATION / LIFETIME


def cz_design(steps: int = 40) -> jm.Design:
    """A CZ gate of two three-level transmons that decay, by a spline on one's frequency.

    The pulse brings |11⟩ into resonance with |20⟩ for one exchange. The frame turns with the second
    transmon, and each qubit's own phase is free, since software corrects it.
    """
    a = ops.tensor(ops.destroy(3), ops.identity(3))
    b = ops.tensor(ops.identity(3), ops.destroy(3))
    idle = DETUNING * (a.dag() @ a) + COUPLING * (a.dag() @ b + b.dag() @ a)
    idle = idle + sum(ANHARMONICITY / 2 * (c.dag() @ c.dag() @ c @ c) for c in (a, b))
    dressed = np.linalg.eigh(np.asarray(idle).real)[1]
    knots, bare = np.linspace(0, DURATION, KNOTS), [0, 1, 3, 4]
    qubits = dressed[:, abs(dressed[bare]).argmax(axis=1)]

    def cost(parameters: tuple[Array, Array], method: AbstractMethod) -> Array:
        shifts, (first, second) = parameters
        # A unit of `shifts` turns the qubit by about a radian, as a unit of phase does.
        pulse = jm.Spline(knots, jnp.pad(shifts, 1) / knots[1])
        gen = jm.Liouvillian(
            idle + jm.modulated(pulse, a.dag() @ a), jump_ops=[c / LIFETIME**0.5 for c in (a, b)]
        )
        target = jnp.diag(jnp.exp(1j * jnp.array([0, second, first, first + second + np.pi])))
        return jm.costs.gate_infidelity(gen, target, [0, DURATION], method=method, subspace=qubits)

    shifts = -(DETUNING + ANHARMONICITY) * knots[1] * np.r_[0.5, np.ones(KNOTS - 4), 0.5]
    start = shifts, np.zeros(2)
    return jm.design_control(cost, start, optax.lbfgs(), steps=steps, progress=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    design = cz_design()
    print(f"{time.perf_counter() - began:.1f} s, to an infidelity of {design.refined_cost:.2e}")
    print(f"decay alone leaves about {DECAY_LIMIT:.2e}")
