"""Running fits on threads, devices and clusters."""
