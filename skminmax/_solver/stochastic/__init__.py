"""The stochastic ball oracle of Carmon, Jambulapati, Jin and Sidford (SODA 2024).

Each module uses those after it:

=============  ===========================================================================
`oracle`       the ball oracle with its search for lambda, the schedule and the restarts
`proof`        dual weights from the sampled rows, and when to spend a pass on the bounds
`descent`      last-iterate proximal mirror descent
`sampler`      the softmax gradient estimator, by rejection sampling
`maintenance`  matrix-vector maintenance on dyadic levels
`estimators`   matrix-vector estimation: CountSketch and coordinate sampling
`functions`    the rows as linear functions, and smooth functions through their tangents
`geometry`     the Euclidean ball and the truncated simplex
=============  ===========================================================================
"""

from .oracle import StochasticOracle

__all__ = ["StochasticOracle"]
