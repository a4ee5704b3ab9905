"""The cheapest plan of a home's parts behind one connection."""
