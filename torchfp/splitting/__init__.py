"""A problem as a sum of simple terms of linear maps, and the iteration that needs only products and proximal maps."""
