"""Replay, rebuild and verify."""
