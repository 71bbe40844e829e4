"""Tables of text: signals, labels and the sidecars of BIDS."""
