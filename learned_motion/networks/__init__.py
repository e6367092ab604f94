"""Registration networks and their weights format."""
