"""First-order methods, which linearize a margin where failure is likeliest."""
