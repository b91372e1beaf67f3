"""A formula, a table and coordinates become checked arrays."""
