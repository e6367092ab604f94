"""The functions behind `learned_motion.reconstruct`, `register` and `load_result`."""
