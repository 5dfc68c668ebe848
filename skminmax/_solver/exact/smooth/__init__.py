"""The exact oracle's model of a maximum of smooth functions."""

from .functions import Batch, Sampled, Smooth, Tangents
from .model import SmoothModel

__all__ = ["Batch", "Sampled", "Smooth", "SmoothModel", "Tangents"]
