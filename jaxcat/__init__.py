"""jaxcat."""
