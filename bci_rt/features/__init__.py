"""From raw samples to frames of band amplitudes."""
