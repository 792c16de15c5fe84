"""The functions and results that most people use: pandas in, pandas out, in float64 and in the input's units."""
