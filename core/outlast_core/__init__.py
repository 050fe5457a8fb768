"""The mathematics of Outlast. `outlast_core.api` is the way in."""
