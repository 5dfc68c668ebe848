"""Steps on a quadratic with a full Hessian, which `Program` has to get in other coordinates."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh, solve_triangular

from ...data.arrays import Array, to_dense
from ...data.band import Band
from ...qp import Cholesky, Program, solve_program
from .search import Search

FLATTEST = 1e-12  # curvature, beside the diagonal's; less is within the rounding of a Gram matrix


def term_hessian(second: Array | float, size: int) -> Array:
    """The Hessian in all the scores' coordinates, from that in one score's."""
    second = np.atleast_2d(second)
    return np.kron(np.eye(size // len(second)), second)


def with_unit_curvature(program: Program, hessian: Array) -> tuple[Program, Array]:
    """The programme plus this quadratic, in coordinates that the returned basis maps back."""
    hessian = hessian + np.diag(np.broadcast_to(program.curvature, len(hessian)))
    scales = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    curvature, basis = eigh(hessian * scales * scales[:, None])
    basis *= scales[:, None] / np.sqrt(np.maximum(curvature, FLATTEST))
    slopes, linear = program.slopes @ basis, program.linear @ basis
    return replace(program, slopes=slopes, linear=linear, curvature=1.0), basis


def constrained_step(
    search: Search, band: Band, factor: Cholesky, step: Array, path: Array
) -> tuple[Array, Array, Array]:
    """Project Newton's step, and its end at width 0, onto the constraints in the Hessian's norm.

    Returns the new step and path, and the multipliers of the step.
    """
    halfspaces, x, width = search.problem.halfspaces, band.anchor, band.width
    assert halfspaces is not None
    normals = np.zeros((len(x), len(halfspaces.offsets)))
    normals[: search.n_free] = to_dense(halfspaces.slopes).T
    solve = partial(solve_triangular, factor.lower, lower=True, check_finite=False)
    slopes = solve(normals).T
    groups, ends = np.full(len(slopes), -1), []
    equalities = halfspaces.equalities if halfspaces.equalities.any() else None
    weights = np.zeros(len(slopes))
    for free in step - width * path, step:
        offsets = (x + free) @ normals + halfspaces.offsets
        program = Program(slopes, offsets, groups, np.zeros(0), equalities=equalities)
        solution = solve_program(program, weights, search.budget.interrupted)
        weights = solution.weights
        ends.append(free + solve(solution.point, trans=1))
    return ends[1], (ends[1] - ends[0]) / width, weights
