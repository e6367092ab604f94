"""The stages that find motion, and the chain that runs them."""
