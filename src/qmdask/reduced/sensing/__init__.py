"""Fields from the readings of a few sensors, on the small coordinates."""
