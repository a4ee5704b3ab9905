"""What all members share: the tariff, the contract, the calendar, market prices and the terms."""
