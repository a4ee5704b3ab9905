"""What wishes and readings change in a home's ledger."""
