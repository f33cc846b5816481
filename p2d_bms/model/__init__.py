"""The thermal P2D model, as pure JAX functions of fixed shape."""
