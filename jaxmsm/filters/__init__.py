"""Filters behind one interface, and the scans that drive them."""
