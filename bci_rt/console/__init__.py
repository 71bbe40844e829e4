"""The operator's page. It runs in a process of its own, as a client of the daemon's sockets."""

SERVER = f"{__name__}.server"
