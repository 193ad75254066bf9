"""The `rcd` command."""
