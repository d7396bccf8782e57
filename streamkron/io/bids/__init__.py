"""BIDS folders, and fMRIPrep's in particular."""

from streamkron.io.bids.folder import open_bids_folder
from streamkron.io.bids.opening import open_bids
from streamkron.io.bids.selection import is_bids_folder

__all__ = ["is_bids_folder", "open_bids", "open_bids_folder"]
