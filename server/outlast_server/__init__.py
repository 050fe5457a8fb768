"""The Outlast service: gRPC in front, SQLite beneath, and the core in job processes.

The serving process never imports NumPy or SciPy, and job processes never import gRPC.
"""
