"""Errors, batches and the statistic protocol: what every other layer shares."""
