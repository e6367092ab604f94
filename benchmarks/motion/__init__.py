"""Accuracy and time of the motion estimate beside itk-elastix."""
