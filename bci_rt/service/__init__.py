"""The daemon: its processes, shared memory, control requests and session folders. Also replay."""
