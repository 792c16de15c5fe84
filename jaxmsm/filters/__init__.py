"""The mathematics of each filter: its belief, and one step's prediction and update."""
