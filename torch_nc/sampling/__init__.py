"""Draws batches, and sizes them from variance estimates."""
