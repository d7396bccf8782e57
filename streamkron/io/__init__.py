"""Readers, cleaning, validation and the stores."""
