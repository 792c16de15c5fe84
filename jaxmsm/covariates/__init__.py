"""What is computed from past data alone, before any fit: realised measures and the time of day."""
