"""Simulations, metrics and the papers' experiments."""
