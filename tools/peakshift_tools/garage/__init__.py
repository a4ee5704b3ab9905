"""`peakshift init --bays`: a garage's list of bays as its agent's file."""
