"""A month of charging sessions as one statement for each driver."""
