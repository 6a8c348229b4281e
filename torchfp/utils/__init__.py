"""Small tools that need neither torch nor any other part of the package."""
