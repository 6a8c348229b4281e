"""The tables and figures of the four papers, computed again. printed/ holds the published numbers."""

from torchfp.app.reproduce.command import main

__all__ = ["main"]
