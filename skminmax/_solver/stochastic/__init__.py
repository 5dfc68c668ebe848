"""The stochastic ball oracle of Carmon, Jambulapati, Jin and Sidford (SODA 2024).

It minimises a maximum of linear or smooth functions to a few digits, from sampled rows. It runs
when the caller asks for it, and for ``oracle="auto"`` where `_solver.choice` favours it.
Each module uses those after it:

================  ========================================================================
`oracle`          the ball oracle with its search for lambda, the schedule and the restarts
`effort`          the samples and the steps of a descent
`proof`           dual weights from the sampled rows, and when to spend a pass on the bounds
`mirror_descent`  last-iterate proximal mirror descent
`sampler`         the softmax gradient estimator, by rejection sampling
`maintenance`     matrix-vector maintenance on dyadic levels
`estimators`      matrix-vector estimation: CountSketch and coordinate sampling
`rounded`         linear functions from rows of one byte an entry
`smooth`          smooth functions through their tangents
`functions`       the rows as linear functions
`geometry`        the Euclidean ball and the truncated simplex
================  ========================================================================
"""

from .oracle import StochasticOracle

__all__ = ["StochasticOracle"]
