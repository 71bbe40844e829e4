"""Session folders, and the history of a calibration."""
