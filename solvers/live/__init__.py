"""Live runs: a method is switched on in a network that cannot be restarted, and every slot counts."""
