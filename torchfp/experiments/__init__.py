"""The problems that conf/problem names. `base` has the interface that they share."""
