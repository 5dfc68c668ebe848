"""What the functions return."""

from typing import Any

from scipy.optimize import OptimizeResult

from .._solver import Result, Settings
from .reports import warn_if_unconverged


def optimize_result(name: str, result: Result, settings: Settings, **fields: Any) -> OptimizeResult:
    """The shared fields and these. Call it from the public function `name`, since it may warn."""
    warn_if_unconverged(name, [result], settings)
    shared = {
        "success": result.status.converged,
        "message": f"Stopped because {result.status.value}.",
        "gap": float(result.gap),
        "oracle": settings.oracle,
        "nit": result.calls,
        "n_passes": result.passes,
        "history": result.history,
    }
    return OptimizeResult({**shared, **fields})
