"""Data that are read a part at a time: some times, within a window of the places."""
