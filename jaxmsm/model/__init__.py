"""The model: parameters, switching rates, observation densities and simulation."""
