"""Define the model: its parameters, switching rates, observation densities and simulation."""
