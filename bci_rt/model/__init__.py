"""The immutable model, and its file."""
