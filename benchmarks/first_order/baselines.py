"""The first-order methods of the paper's two tables, for games on the unit ball, and regret
matching for games on the simplex.

Rows on the ball have norm at most 1. Each method runs until its referee is satisfied. Its keyword
defaults are the best of the grid that the section "tuning" runs.
"""

import itertools

import numpy as np

from .referee import Referee, SimplexReferee


def project(x: np.ndarray) -> np.ndarray:
    return x / max(1.0, np.linalg.norm(x))


def softmax(exponents: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of the sum of the exponentials, and their shares of it."""
    top = exponents.max()
    weights = np.exp(np.maximum(exponents - top, -50))
    total = weights.sum()
    return top + np.log(total), weights / total


def draw(rng: np.random.Generator, weights: np.ndarray) -> int:
    cumulative = weights.cumsum()
    return int(cumulative[:-1].searchsorted(rng.random() * cumulative[-1], "right"))


def subgradient(game: Referee, step: float = 4.0, power: float = 0.75) -> None:
    """The projected subgradient method: steps ``step / t**power`` and averages weighted by t."""
    x, mean_x, mean_row = np.zeros((3, game.d))
    values, mean_values = np.zeros((2, game.n))
    for t in itertools.count(1):
        row, share = game.row(values.argmax()), 2 / (t + 1)
        x = project(x - step / t**power * row)
        values = game.values(x)
        mean_x += share * (x - mean_x)
        mean_row += share * (row - mean_row)
        mean_values += share * (values - mean_values)
        game.offer_point(mean_x, mean_values)
        game.offer_gradient(mean_row)
        if game.done:
            return


def accelerated_softmax(
    game: Referee, warmth: float = 0.35, relief: float = 1.0, anneal: bool = False
) -> None:
    """Nesterov's method on the softmax, with backtracking. A trial step takes one `A @ x`.

    The temperature is `warmth` times the target, or with `anneal` times the present gap. The
    estimate of the smoothness falls by `relief` after each step.
    """
    x, z, mean_gradient = np.zeros((3, game.d))
    at_x, at_z = np.zeros((2, game.n))
    total, smoothness = 0.0, 1.0
    while not game.done:
        temperature = warmth * (min(game.gap, 1.0) if anneal else game.target)
        step = (1 + np.sqrt(1 + 4 * smoothness * total)) / (2 * smoothness)
        share = step / (total + step)
        at_y = at_x + share * (at_z - at_x)
        level, weights = softmax(at_y / temperature)
        gradient = game.gradient(weights)
        next_z = project(z - step * gradient)
        at_next_z = game.values(next_z)
        move, at_next_x = share * (next_z - z), at_x + share * (at_next_z - at_x)
        game.offer_point(x + share * (next_z - x), at_next_x)
        remainder = temperature * (softmax(at_next_x / temperature)[0] - level) - gradient @ move
        if remainder > smoothness / 2 * (move @ move) + 1e-14:
            smoothness = max(2 * smoothness, min(2 * remainder / (move @ move), 16 * smoothness))
            continue
        x, at_x, z, at_z = x + share * (next_z - x), at_next_x, next_z, at_next_z
        mean_gradient += share * (gradient - mean_gradient)
        game.offer_gradient(mean_gradient)
        total, smoothness = total + step, relief * smoothness


def mirror_prox(game: Referee, balance: float = 8.0, growth: float = 1.3) -> None:
    """Nemirovski's method, with backtracking. The dual step is `balance` times the primal one."""
    x, mean_x, mean_gradient = np.zeros((3, game.d))
    values, mean_values = np.zeros((2, game.n))
    logs = np.full(game.n, -np.log(game.n))
    gradient, step, total = game.gradient(softmax(logs)[1]), balance**-0.5, 0.0
    while not game.done:
        half_x = project(x - step * gradient)
        half_weights = softmax(logs + balance * step * values)[1]
        half_values, half_gradient = game.values(half_x), game.gradient(half_weights)
        next_x = project(x - step * half_gradient)
        level, weights = softmax(logs + balance * step * half_values)
        # Mirror prox's guarantee holds for any step at which this is at most zero.
        excess = step * half_gradient @ (half_x - next_x) - (next_x - x) @ (next_x - x) / 2
        # A long product in BLAS would wake its threads, which then hold up those of the passes.
        excess += level / balance - step * np.einsum("i,i", half_weights, half_values)
        if excess > 1e-14:
            step /= 2
            continue
        x, logs = next_x, logs + balance * step * half_values - level
        values, gradient = game.values(x), game.gradient(weights)
        total += step
        mean_x += step / total * (half_x - mean_x)
        mean_values += step / total * (half_values - mean_values)
        mean_gradient += step / total * (half_gradient - mean_gradient)
        game.offer_point(mean_x, mean_values)
        game.offer_gradient(mean_gradient)
        step *= growth


def stochastic_primal_dual(game: Referee, step: float = 4.0, balance: float = 4.0) -> None:
    """The sublinear method of Clarkson, Hazan and Woodruff: a row and a column in each step."""
    rng = np.random.default_rng(0)
    x, mean_x, mean_row = np.zeros((3, game.d))
    logs = np.zeros(game.n)
    for t in itertools.count(1):
        rate, share = step / np.sqrt(t), 2 / (t + 1)
        row = game.row(draw(rng, softmax(logs)[1]))
        if x.any():
            j = draw(rng, x * x)
            logs += np.clip(balance * rate * (x @ x) / x[j] * game.column(j), -1, 1)
        x = project(x - rate * row)
        mean_x += share * (x - mean_x)
        mean_row += share * (row - mean_row)
        game.offer_gradient(mean_row)
        if t % game.d == 0:
            game.values(mean_x)
        if game.done:
            return


def variance_reduced(
    game: Referee, proximal: float = 4.0, inner: int = 15, balance: float = 1024.0
) -> None:
    """The mirror prox of Carmon, Jin, Sidford and Tian, which samples from differences.

    Each half step is `inner` stochastic steps, regularised by `proximal` (alpha) towards its start.
    """
    rng = np.random.default_rng(0)
    x, mean_x, mean_gradient = np.zeros((3, game.d))
    logs, mean_values = np.zeros((2, game.n))
    rate, decay = 4 / (proximal * inner), 1 / (1 + 2 / inner)
    for t in itertools.count(1):
        weights = softmax(logs)[1]
        values, gradient = game.values(x), game.gradient(weights)
        u, moved, near = x, np.zeros(game.n), weights
        half_x, half_weights = np.zeros(game.d), np.zeros(game.n)
        for _ in range(inner):
            slope, rise = gradient, values
            if (change := near - weights).any():
                i = draw(rng, sizes := np.abs(change))
                slope = gradient + sizes.sum() * np.sign(change[i]) * game.row(i)
            if (move := u - x).any():
                j = draw(rng, move * move)
                limit = 1 / (balance * rate)
                rise = values + np.clip(move @ move / move[j] * game.column(j), -limit, limit)
            u = project(x + decay * (move - rate * slope))
            moved = decay * (moved + balance * rate * rise)
            near = softmax(logs + moved)[1]
            half_x += u / inner
            half_weights += near / inner
        half_values, half_gradient = game.values(half_x), game.gradient(half_weights)
        x, logs = project(x - half_gradient / proximal), logs + balance / proximal * half_values
        share = 2 / (t + 1)
        mean_x += share * (half_x - mean_x)
        mean_values += share * (half_values - mean_values)
        mean_gradient += share * (half_gradient - mean_gradient)
        game.offer_point(mean_x, mean_values)
        game.offer_gradient(mean_gradient)
        if game.done:
            return


def regret_matching(game: SimplexReferee) -> None:
    """Predictive regret matching+ of Farina, Kroer and Sandholm, with alternation and averages
    weighted by t squared. It has no parameter.
    """

    def reply(regrets: np.ndarray, strategy: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Add to the regrets, and match them as they will be if the same gains come again."""
        latest = gains - np.einsum("i,i", strategy, gains)
        np.maximum(regrets + latest, 0, out=regrets)
        predicted = np.maximum(regrets + latest, 0)
        return predicted / total if (total := predicted.sum()) > 0 else strategy

    x, weights = np.full(game.d, 1 / game.d), np.full(game.n, 1 / game.n)
    column_regrets, mean_x, mean_gradient = np.zeros((3, game.d))
    row_regrets, mean_values = np.zeros((2, game.n))
    for t in itertools.count(1):
        values, share = game.values(x), 6 * t / ((t + 1) * (2 * t + 1))
        weights = reply(row_regrets, weights, values)
        gradient = game.gradient(weights)
        mean_x += share * (x - mean_x)
        mean_values += share * (values - mean_values)
        mean_gradient += share * (gradient - mean_gradient)
        game.offer_point(mean_x, mean_values)
        game.offer_gradient(mean_gradient)
        if game.done:
            return
        x = reply(column_regrets, x, -gradient)
