from numpy import ndarray

def pair_steps(
    K: ndarray,
    x: ndarray,
    residuals: ndarray,
    lower: ndarray,
    upper: ndarray,
    groups: ndarray,
    flat: float,
    steps: int,
) -> None: ...

class Face:
    room: int
    def __init__(
        self, x: ndarray, lower: ndarray, upper: ndarray, groups: ndarray, room: int
    ) -> None: ...
    @property
    def rows(self) -> ndarray: ...
    def admit(self, rows: ndarray, columns: ndarray) -> bool: ...
    def aim(self, residuals: ndarray) -> None: ...
    def advance(self, most_steps: int) -> bool: ...
