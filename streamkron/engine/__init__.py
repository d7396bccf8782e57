"""Runs a statistic over data: the plan, the executors, spilling, checkpoints and progress."""
