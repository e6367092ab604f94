"""ML-EM and its motion-corrected form."""
