"""The `jaxmagnus` command."""
