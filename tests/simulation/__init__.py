"""Plays several processes on one folder, from a seed. docs/architecture.md says how it works."""
