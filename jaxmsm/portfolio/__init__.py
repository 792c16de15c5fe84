"""Fit joint models of several assets, and compute the risk of a portfolio of them."""
