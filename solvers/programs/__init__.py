"""What the optima share: the master program, the certified solution and the cache."""
