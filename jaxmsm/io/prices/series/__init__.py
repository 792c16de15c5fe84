"""From columns to returns."""
