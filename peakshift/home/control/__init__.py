"""Between the plan and the devices: what each is told now."""
