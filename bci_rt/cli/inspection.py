"""`inspect`."""


def inspect() -> None:
    """Describe."""
