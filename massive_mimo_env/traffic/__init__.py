"""What the users have to send. `base` has the interface, and `models` the registry."""
