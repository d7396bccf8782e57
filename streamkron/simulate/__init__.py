"""Simulated data whose truth is known."""

from streamkron.simulate._scans import scans
from streamkron.simulate._two_sided import two_sided

__all__ = ["scans", "two_sided"]
