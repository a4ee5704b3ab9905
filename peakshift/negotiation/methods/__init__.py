"""The arithmetic of a negotiation, apart from who talks to whom and when."""
