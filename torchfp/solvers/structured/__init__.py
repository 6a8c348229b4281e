"""Second-order methods on the terms of a standard form: for sparse fits, and for many samples in few variables."""
