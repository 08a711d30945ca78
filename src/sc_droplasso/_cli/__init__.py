"""The `sc-droplasso` command."""
