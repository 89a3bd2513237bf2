"""The steps that all formats share, from what a file holds to checked readings."""
