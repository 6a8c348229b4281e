"""Cutting a function at its kinks, and stating those as constraints on new variables."""
