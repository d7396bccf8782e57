"""Mergeable statistics on plain arrays."""
