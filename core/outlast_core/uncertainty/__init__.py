"""Distributions, their correlation, and random processes."""
