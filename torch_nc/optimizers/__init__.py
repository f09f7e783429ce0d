"""One thin file per method, over a base class that owns the transaction."""
