"""Tools for writing a learner or a filter. They vectorise across a sweep, and keep its gradients finite."""

from sqjax._control.known import prior_model
from sqjax._control.optimum import first_gain, optimum, relative_error, stabilises
from sqjax._control.probing import Probing, adapt_probing, start_probing
from sqjax._control.scales import noise_level, whole_window
from sqjax._numerics.algebra import absorb, cholesky, divide, eigenvalues, root, select, solve, solve_upper
from sqjax._numerics.bounds import bounds_over
from sqjax._numerics.qp import least_distance
from sqjax._numerics.symmetric import is_positive_definite, matrix_of_operator, smat, svec
from sqjax._plant.fields import function as function_field
from sqjax._plant.fields import optional as number_field

__all__ = [
    "Probing",
    "absorb",
    "adapt_probing",
    "bounds_over",
    "cholesky",
    "divide",
    "eigenvalues",
    "first_gain",
    "function_field",
    "is_positive_definite",
    "least_distance",
    "matrix_of_operator",
    "noise_level",
    "number_field",
    "optimum",
    "prior_model",
    "relative_error",
    "root",
    "select",
    "smat",
    "solve",
    "solve_upper",
    "stabilises",
    "start_probing",
    "svec",
    "whole_window",
]
