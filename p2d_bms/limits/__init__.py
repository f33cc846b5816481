"""The look-ahead: current limits and energy, as pure JAX."""
