"""Files in, with their labels."""
