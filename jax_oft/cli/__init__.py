"""The `jax-oft` command."""
