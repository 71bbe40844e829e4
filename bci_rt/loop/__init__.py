"""The core, and `Loop`: decoding, learning and the operator's requests, with no clock, socket or thread."""
