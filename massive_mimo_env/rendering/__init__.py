"""A slot as text or as a picture."""
