import numpy as np

class ActiveSet:
    def __init__(
        self,
        A: np.ndarray,
        b: np.ndarray,
        groups: np.ndarray,
        totals: np.ndarray,
        linear: np.ndarray,
        caps: np.ndarray,
        weights: np.ndarray,
    ) -> None: ...
    def load(self, rows: np.ndarray) -> None: ...
    def run(self, budget: int) -> bool: ...
    @property
    def point(self) -> np.ndarray: ...
    def take_count(self) -> float: ...
