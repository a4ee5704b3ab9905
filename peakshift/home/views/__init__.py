"""What the owner sees, worked out from the ledger. Nothing here changes it."""
