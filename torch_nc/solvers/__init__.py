"""Matrix-free linear algebra: a flat tensor and an operator in, a small record out."""
