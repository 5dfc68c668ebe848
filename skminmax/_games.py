"""Zero-sum matrix games."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._common.docstrings import with_shared_docs
from ._common.inputs import as_matrix
from ._common.parameters import check_choice, make_settings, with_sampling
from ._common.results import optimize_result
from ._solver import solve
from ._solver.choice import favours_sampling
from ._solver.data import Block, MemoryRows
from ._solver.data.rounded import should_round
from ._solver.data.sparsity import compressed
from ._solver.problems.game import BallGame, SimplexGame

GAMES = {"simplex": SimplexGame, "ball": BallGame}


@with_shared_docs
def solve_game(
    A: Any,
    domain: str = "simplex",
    *,
    eps: float | str = "auto",
    r: float | str = "auto",
    oracle: str = "auto",
    sketch: bool | str = "auto",
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Solve a zero-sum game: the least, over strategies x, of the largest entry of ``A @ x``.

    The row player maximises and the column player minimises. Here `eps` is a fraction of the
    range of the payoffs, which is ``A.max() - A.min()`` on the simplex and twice the length of
    the longest row on the ball.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (n_rows, n_columns)
        What the column player pays the row player.
    domain : {"simplex", "ball"}, default="simplex"
        Where x comes from: the probability vectors, or the Euclidean unit ball.
    {shared_parameters}

    Returns
    -------
    scipy.optimize.OptimizeResult
        With these fields:

        value : float
            The middle of the two bounds.
        row_strategy : ndarray of shape (n_rows,)
            A probability for each row.
        column_strategy : ndarray of shape (n_columns,)
            The point x.
        lower_bound : float
            What `row_strategy` wins at least: ``(row_strategy @ A).min()`` on the simplex, and
            ``-norm(row_strategy @ A)`` on the ball.
        upper_bound : float
            What `column_strategy` loses at most: ``(A @ column_strategy).max()``.
        gap : float
            The distance between the bounds, rounding included, over the range of the payoffs.
        success : bool
            Whether `gap` is at most `eps`, or is as small as float64 allows and at most 1e-3.
        message : str
            Why the solver stopped.
        oracle : {"exact", "stochastic"}
            The oracle that ran.
        nit : int
            The number of oracle calls.
        n_passes : float
            The number of rows read, divided by `n_rows`.
        history : dict of ndarrays
            "time", "passes", and the "lower" and "upper" bounds on the value.

    Examples
    --------
    >>> from skminmax import solve_game
    >>> result = solve_game([[3, -1], [-2, 1]])
    >>> round(result.value, 6)
    0.142857
    >>> result.row_strategy.round(3), result.column_strategy.round(3)
    (array([0.429, 0.571]), array([0.286, 0.714]))
    """
    settings = make_settings(
        eps=eps,
        r=r,
        oracle=oracle,
        sketch=sketch,
        max_iter=max_iter,
        max_time=max_time,
        random_state=random_state,
        verbose=verbose,
    )
    kind = GAMES[check_choice("domain", domain, GAMES)]
    A = as_matrix(A, "A")
    if oracle == "auto" and domain == "simplex" and favours_sampling(Block(A), settings):
        settings = with_sampling(settings, random_state)
    block = Block(A if settings.stochastic else compressed(A))
    game = kind(MemoryRows(block), settings.stochastic and should_round(block, settings.sketch))
    result = solve(game, settings)
    bounds = result.bounds
    row_strategy = np.zeros(A.shape[0])
    row_strategy[bounds.certificate.ids] = bounds.certificate.weights
    lower = min(bounds.lower, bounds.upper)  # rounding can make them cross
    return optimize_result(
        "solve_game",
        result,
        settings,
        value=lower + (bounds.upper - lower) / 2,
        row_strategy=row_strategy,
        column_strategy=bounds.best.point,
        lower_bound=lower,
        upper_bound=bounds.upper,
    )
