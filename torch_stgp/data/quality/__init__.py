"""Quality flags: what their meanings say, which variables hold them, and filters on them."""
