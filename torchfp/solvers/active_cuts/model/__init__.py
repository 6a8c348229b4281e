"""The affine model of the field, and how it moves."""
