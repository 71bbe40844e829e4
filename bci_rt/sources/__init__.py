"""Live signal in, and the rules for channels and clocks that recordings share."""
