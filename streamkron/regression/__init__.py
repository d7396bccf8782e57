"""Regression on, and between, matrices."""
