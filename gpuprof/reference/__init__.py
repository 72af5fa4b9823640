"""Reference data: built in, or from a user's file of the same layout (docs/reference-data.md)."""
