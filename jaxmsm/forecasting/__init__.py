"""What a fitted model says: state paths, variance and risk."""
