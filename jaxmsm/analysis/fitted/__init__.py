"""The parts of a `FitResult`: its estimates, its view of the past, and its view of the future."""
