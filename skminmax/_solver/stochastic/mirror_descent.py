"""Last-iterate proximal mirror descent (Algorithm 3 of the paper)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.arrays import Array
from ..framework import Answer, Call
from .sampler import SoftmaxSampler

FORGETTING = 4.0  # step size * damping * steps, which the paper sets to 4 tau


@dataclass(frozen=True)
class Trajectory:
    """One run of mirror descent.

    Attributes
    ----------
    answer : Answer
        The mean iterate (z), the mean in the mirror space (w), and the damping (c).
    out_of_ball : bool
        Whether the run was given up. Both points then lie where it left the ball.
    distance : float
        How far the last query point was from the first.
    steps, samples : int
        The mirror steps, and the sampled gradients in all their batches.
    keys, shares : arrays
        The functions that were stepped with, and in what share of the samples.
    slope, offset
        The sum of the tangents that were stepped with.
    squares : float
        The sum of their slopes' squared dual norms.
    """

    answer: Answer
    out_of_ball: bool
    distance: float
    steps: int
    samples: int
    keys: Array
    shares: Array
    slope: Array
    offset: float
    squares: float


def mirror_descent(
    sampler: SoftmaxSampler,
    call: Call,
    damping: float,
    steps: int,
    stop: Callable[[], bool],
    batch: int = 1,
) -> Trajectory:
    """Minimise the call's function plus ``damping * V(call.center, z)``, unless z leaves the ball.

    Gradients are sampled at the running mean of the iterates. That mean moves only about
    ``log(steps)`` radii in all, which is what makes it cheap to maintain the values there.
    Each step follows the mean of `batch` gradients.
    """
    functions, geometry = sampler.functions, sampler.maintenance.geometry
    step_size = FORGETTING / (damping * steps)
    walk = geometry.walk(call, damping, step_size, functions.row_length, batch)
    tally = np.zeros(sampler.n_keys)
    while walk.steps < steps and walk.distance < call.radius and not (walk.steps and stop()):
        # A feed's tangents are taken at its start. Held for longer, they would make it oscillate.
        curvature = step_size * call.step * call.fraction * functions.smoothness
        held = steps if curvature * steps <= 1 else max(1, math.floor(1 / curvature))
        sampler.feed(walk, min(steps, walk.steps + held), call.radius, tally)

    done, y = walk.steps, call.center
    ahead = (walk.point() - call.blend(y)) / call.fraction  # the mean of w_0, ..., w_T, less y
    out_of_ball = done < steps and walk.distance >= call.radius
    if out_of_ball:
        z = w = y + call.radius / walk.distance * ahead
    else:
        later_mean = y + (done + 1) / done * ahead
        z = later_mean - (geometry.last_iterate(walk) - y) / done
        w = geometry.mirror_mean(walk, later_mean, 1 / (damping * step_size))
    # A run that was cut short counts for as much as it did.
    answer = Answer(z, w, damping + 1 / (step_size * done))
    keys = np.flatnonzero(tally > 0)
    sums = keys, tally[keys] / walk.samples, walk.slope, walk.offset, walk.squares
    return Trajectory(answer, out_of_ball, walk.distance, done, walk.samples, *sums)
