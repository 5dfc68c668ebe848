from numpy import ndarray

class Transform:
    def __init__(
        self, scale: float, constant: float, degree: int, left: ndarray, right: ndarray
    ) -> None: ...
    def wide(self, A: ndarray, B: ndarray, out: ndarray, threads: int) -> None: ...
    def narrow(self, A: ndarray, B: ndarray, out: ndarray, threads: int) -> None: ...
    def narrow_products(
        self, A: ndarray, B: ndarray, weights: ndarray, out: ndarray, threads: int
    ) -> None: ...
    def sparse(
        self,
        data: ndarray,
        columns: ndarray,
        starts: ndarray,
        entries: ndarray,
        rows: ndarray,
        firsts: ndarray,
        out: ndarray,
        threads: int,
    ) -> None: ...

def copy_block(
    source: ndarray,
    from_rows: ndarray,
    from_columns: ndarray,
    target: ndarray,
    to_rows: ndarray,
    to_columns: ndarray,
    threads: int,
) -> None: ...
