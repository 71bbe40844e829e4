"""The reaching task and its scores, for real and simulated users alike."""
