import numpy as np

class Player:
    state: np.ndarray
    strategy: np.ndarray
    reflection: np.ndarray
    def __init__(
        self, start: np.ndarray, constants: np.ndarray, step: float, damping: float = 1
    ) -> None: ...
    def move(self, payoffs: np.ndarray) -> None: ...
