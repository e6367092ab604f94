"""Synthetic images, fields, training pairs and evaluation phantoms."""
