"""From the ledger to the home that is negotiated, and from the agreed plan back."""
