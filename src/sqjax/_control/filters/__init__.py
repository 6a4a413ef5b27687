"""The safety filters, one a file."""
