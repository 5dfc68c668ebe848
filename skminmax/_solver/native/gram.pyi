import numpy as np

def row_products(
    A: np.ndarray, left: np.ndarray, B: np.ndarray, right: np.ndarray, threads: int
) -> np.ndarray: ...
def sparse_row_products(
    data: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    width: int,
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray: ...

class GramSet:
    def __init__(
        self,
        b: np.ndarray,
        groups: np.ndarray,
        totals: np.ndarray,
        weights: np.ndarray,
        longest: float,
        room: int,
    ) -> None: ...
    @property
    def rows(self) -> np.ndarray: ...
    @property
    def drops(self) -> int: ...
    def admit(self, rows: np.ndarray, products: np.ndarray) -> bool: ...
    def minimize(self) -> bool: ...
    def violations(self, values: np.ndarray) -> None: ...
    def correction(self, residuals: np.ndarray, deficits: np.ndarray) -> None: ...
