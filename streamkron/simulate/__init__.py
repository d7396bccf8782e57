"""Simulated data whose truth is known."""

from streamkron.simulate._two_sided import TwoSidedSample, two_sided

__all__ = ["TwoSidedSample", "two_sided"]
