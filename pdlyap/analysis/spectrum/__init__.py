"""The machinery behind the characteristic roots. docs/stability.md tells how it fits together."""
