"""Offline comparison of penalties and methods, and reports."""
