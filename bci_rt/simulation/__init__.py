"""A simulated user and avatar, for trying the decoder without a participant."""
