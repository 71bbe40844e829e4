"""The files that amplifiers' own programs write."""
