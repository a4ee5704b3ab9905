"""One home from day to day: its ledger, wishes and readings, and the core that runs them."""
