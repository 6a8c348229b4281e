"""The tables and figures of the four papers, computed again. printed/ holds the published numbers."""
