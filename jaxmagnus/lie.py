"""The Lie-algebraic tools. Every n² × n² matrix acts on column-stacked states, like `gen(t)`."""

from jaxmagnus.algebra.bases import Expansion, coefficients, hermitian_basis, superoperator_basis
from jaxmagnus.algebra.brackets import structure_constants
from jaxmagnus.analysis.generated import commutes, diffusion, dimension, generated_algebra
from jaxmagnus.analysis.propagator import propagator
from jaxmagnus.analysis.series import NormIntegral, magnus_terms, norm_integral
from jaxmagnus.analysis.split import Split, split

__all__ = [
    "Expansion",
    "NormIntegral",
    "Split",
    "coefficients",
    "commutes",
    "diffusion",
    "dimension",
    "generated_algebra",
    "hermitian_basis",
    "magnus_terms",
    "norm_integral",
    "propagator",
    "split",
    "structure_constants",
    "superoperator_basis",
]
