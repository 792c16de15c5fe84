"""Results that cover several assets."""
