"""Comparing penalties and methods offline."""
