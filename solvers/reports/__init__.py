"""What is made of results: the table of metrics, the stored rows, their statistics, tables and pictures."""
