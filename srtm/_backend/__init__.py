"""What differs between NumPy and JAX, and every use of a JAX internal or an XLA hint."""
