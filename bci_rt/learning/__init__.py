"""From labelled frames to accepted models, and checkpoints."""
