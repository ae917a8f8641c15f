"""Calibrating, predicting, saving and loading, with classes by name. The commands call the same code."""
