"""The exact oracle's model of a maximum of smooth functions."""

from .functions import Batch, Bundle, Sampled, Smooth, Tangents
from .model import SmoothModel

__all__ = ["Batch", "Bundle", "Sampled", "Smooth", "SmoothModel", "Tangents"]
