"""The values that a home keeps and shows. They hold no behaviour of any device."""
