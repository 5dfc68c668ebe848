"""
A zero-sum game
===============

Each night a patrol boat takes a post along 20 km of coast, and a smuggler picks a place to land.
The chance of a catch falls with the distance between them, and a fog bank halves it. Whoever is
predictable loses, so both draw lots. :func:`~skminmax.solve_game` finds the best odds for each.
"""

import matplotlib.pyplot as plt
import numpy as np

from skminmax import solve_game

coast = np.linspace(0, 20, 81)
visibility = 1 - 0.5 * np.exp(-(((coast - 14) / 2) ** 2))
# The patrol picks a row and maximises. The smuggler picks a column and minimises.
catch = visibility / (1 + ((coast[:, None] - coast) / 3) ** 2)

result = solve_game(catch)
patrol, smuggler = result.row_strategy, result.column_strategy
print(f"Wherever the smuggler lands, the patrol catches at least {(patrol @ catch).min():.9f}")
print(f"Wherever the patrol waits, the smuggler risks at most    {(catch @ smuggler).max():.9f}")

# %%
# These two guarantees meet, which proves that both strategies are the best. In the lower panel,
# the curves touch the value of the game from either side, just where the opponent plays.

fig, (odds, chances) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
odds.bar(coast - 0.06, patrol, width=0.12, label="patrol's posts")
odds.bar(coast + 0.06, smuggler, width=0.12, label="smuggler's landings")
odds.set(ylabel="Probability", title="The two strategies (fog in grey)")
chances.plot(coast, patrol @ catch, label="of a landing here, against the patrol's strategy")
chances.plot(coast, catch @ smuggler, label="from a post here, against the smuggler's strategy")
chances.axhline(result.value, color="k", linestyle=":", label=f"value {result.value:.3f}")
chances.set(xlabel="Position along the coast (km)", ylabel="Chance of a catch", ylim=(0.2, 0.38))
for ax in (odds, chances):
    ax.axvspan(12, 16, color="0.92", zorder=0)
    ax.legend(loc="upper left")
plt.show()
