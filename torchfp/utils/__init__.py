"""Small tools that need no other part of the package."""
