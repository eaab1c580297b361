"""The times of rows: reading them, windows by the clock, and slots by date."""
