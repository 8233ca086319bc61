"""Calls to the operating system; atomic files, forks, and waits that exit can cut short."""
