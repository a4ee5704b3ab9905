"""One home's plans during a negotiation, and what it could gain by changing them."""
