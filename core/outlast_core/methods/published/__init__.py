"""Methods from the literature, each a short composition of shared parts."""
