"""The analysis layer: pandas in, pandas out, in float64 and in the input's units."""
