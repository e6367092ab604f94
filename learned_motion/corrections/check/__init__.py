"""Telling whether the model that a study describes explains its counts."""
