"""Choosing the electrodes for a radio that cannot carry them all."""
