"""From a grid to titled columns and dates."""
