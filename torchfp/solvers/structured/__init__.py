"""Newton's methods on the terms of a standard form, for many variables of which few matter, or many samples of few."""
