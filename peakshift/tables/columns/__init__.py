"""From whole columns to instants and amounts."""
