"""Out-of-sample comparisons, of one series or of a portfolio."""
