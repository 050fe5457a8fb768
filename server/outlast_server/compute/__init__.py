"""Job processes: `pool` is the server's end, `nursery` forks them, the rest runs inside them."""
