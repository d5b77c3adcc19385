"""The experiments that test the paper's claims. `jaxcat reproduce` runs them."""
