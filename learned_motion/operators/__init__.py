"""Linear operators with exact adjoints, and the model of a gate."""
