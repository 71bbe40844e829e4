"""The pipeline from samples to commands, and the learner. No clock, socket or thread."""
