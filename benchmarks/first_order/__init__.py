"""The stochastic oracle beside the first-order methods that the paper compares it with."""
