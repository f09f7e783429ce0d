"""KroneckerCubic's step on mini-batches, and the packed per-parameter state that it works on."""
