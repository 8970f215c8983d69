"""The user's own gains: reading a survey or a ray tracer's map, and checking `gains_db`."""
