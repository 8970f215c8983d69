"""Tasks without queues whose slots are listed, as a recording's are. Their means are exact sums."""
