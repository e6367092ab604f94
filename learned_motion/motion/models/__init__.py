"""Motion models: rigid, the flow of a velocity, sampled, and their composition."""
