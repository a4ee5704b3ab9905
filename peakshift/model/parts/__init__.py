"""Each thing in a home that can move, laid on the time grid."""
