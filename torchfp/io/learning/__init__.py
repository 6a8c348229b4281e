"""Labelled data for classifiers, and the stored classifier that predicts new files."""
