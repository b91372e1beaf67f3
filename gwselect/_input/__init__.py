"""Files, tables, formulas and coordinates, turned into float64 arrays."""
