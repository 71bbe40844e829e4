"""Signal in: live streams and recordings."""
