"""Joint models of several assets, and the risk of holding them."""
