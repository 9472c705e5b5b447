"""Public data sets: downloading them, and building tables that train. It needs no JAX."""
