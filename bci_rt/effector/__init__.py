"""Commands out and feedback in: the wire protocol, its sockets, and the clients."""
