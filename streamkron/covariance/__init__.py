"""Separable covariances."""
