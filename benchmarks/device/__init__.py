"""Check and time jax_oft on the device that JAX finds. On a machine with a GPU, run this first."""
