"""Rules that accept, shorten or reject a step, wherever its direction came from."""
