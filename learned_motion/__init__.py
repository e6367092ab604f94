"""Motion-corrected tomographic reconstruction."""
