"""`peakshift check-charger`: `trial` leads a charger through its steps, and `report` says what it did."""
