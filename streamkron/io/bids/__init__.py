"""BIDS folders, and fMRIPrep's in particular."""

from streamkron.io.bids.folder import open_bids_folder
from streamkron.io.bids.opening import open_bids

__all__ = ["open_bids", "open_bids_folder"]
