"""This folder is on the `PYTHONPATH` of a user's method, so each of its Python processes imports `sitecustomize`."""
