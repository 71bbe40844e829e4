"""The running daemon: its processes, shared memory, sockets and stalls."""
