"""Plays several processes on one folder, from a seed. CONTRIBUTING.md says how it works."""
