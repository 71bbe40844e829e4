"""Whether a frame can be trusted."""
