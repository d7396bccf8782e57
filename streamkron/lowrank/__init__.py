"""Low-rank decompositions."""
