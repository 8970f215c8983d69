"""What a policy is: tables, functions, models and per-cell teams, and the adapters that give them one interface."""
