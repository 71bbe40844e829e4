"""What is stored: session folders, the recording, the history of a calibration, and playing them again."""
