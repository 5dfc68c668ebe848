r"""
A linear programme as a game
============================

A workshop makes tables and shelves from limited stocks, for the most profit:

.. math:: \max_{x \ge 0} \; c^\top x \quad \text{subject to} \quad A x \le b.

If :math:`b` and :math:`c` are positive, this is a game with the payoffs
:math:`A_{ij} / (b_i c_j)`: the share of stock :math:`i` that a unit of profit from product
:math:`j` uses up. The workshop mixes products, and an opponent picks the scarcest stock. The best
profit is one over the value of the game, and the opponent's strategy gives the dual prices.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

from skminmax import solve_game

stocks = ["wood", "labour", "varnish", "screws"]
A = np.array([[6.0, 2.0], [4.0, 4.0], [1.0, 2.5], [8.0, 4.0]])
b = np.array([240.0, 220.0, 115.0, 400.0])
c = np.array([50.0, 30.0])

game = solve_game(A / np.outer(b, c))
plan = game.column_strategy / c / game.value
prices = game.row_strategy / b / game.value

reference = linprog(-c, A_ub=A, b_ub=b)
print(f"game:    plan {plan.round(6)}, profit {1 / game.value:.6f}, prices {prices.round(6)}")
print(f"linprog: plan {reference.x.round(6)}, profit {-reference.fun:.6f}")
np.testing.assert_allclose(plan, reference.x)
np.testing.assert_allclose(prices, -reference.ineqlin.marginals, atol=1e-9)

# %%
# On the left, the best plan is a corner of the feasible set. On the right, the same corner is the
# lowest point of the largest of four lines. Only the two stocks that meet there have a price.

fig, (programme, mixes) = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
tables, share = np.linspace(0, 55, 500), np.linspace(0, 1, 500)
limits = (b[:, None] - A[:, :1] * tables) / A[:, 1:]
usage = A / np.outer(b, c) @ [share, 1 - share]
for stock, limit, used in zip(stocks, limits, usage, strict=True):
    programme.plot(tables, limit, label=stock)
    mixes.plot(share, 1000 * used)

programme.fill_between(tables, limits.min(axis=0).clip(0), color="0.92")
programme.plot(tables, (1 / game.value - c[0] * tables) / c[1], "k:", label="best profit")
programme.plot(*plan, "k*", markersize=13, label="optimum")
programme.set(xlim=(0, 55), ylim=(0, 70), xlabel="Tables", ylabel="Shelves", title="The programme")
mixes.plot(share, 1000 * usage.max(axis=0), color="0.85", linewidth=7, zorder=0)
mixes.plot(game.column_strategy[0], 1000 * game.value, "k*", markersize=13)
mixes.set(xlabel="Share of the profit from tables", xlim=(0, 1), title="The game")
mixes.set_ylabel("Share of the stock used, per 1,000 of profit")
fig.legend(loc="outside lower center", ncols=6, frameon=False)
plt.show()
