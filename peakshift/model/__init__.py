"""Home models: the set of plans that one home can follow, and what each plan costs it."""
