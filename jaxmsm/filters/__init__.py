"""Define each filter's mathematics: its belief, and the prediction and update of one step."""
