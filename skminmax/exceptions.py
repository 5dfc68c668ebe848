"""The verdict that no plane separates the classes, as a warning and as an error."""

import numpy as np

__all__ = ["NotSeparableError", "NotSeparableWarning"]


class NotSeparableWarning(UserWarning):
    """No plane separates the classes, so a soft margin was fitted."""


class NotSeparableError(ValueError):
    """No plane separates the classes.

    Parameters
    ----------
    message : str
        The verdict in words.
    weights : ndarray of shape (n_samples,) or (n_classes, n_samples), default=None
        The proof: weights that sum to 1 within each class, and whose class means coincide. With
        ``multi_class="joint"`` there is a row of them for each rival class.
    """

    def __init__(self, message: str, weights: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.weights = weights
