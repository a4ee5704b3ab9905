"""Ordered, exactly-once messages between two members, and the deadlines for their answers."""
