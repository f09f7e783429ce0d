"""Loss against seconds, for this package and its rivals."""
