"""The exact optimum of a task without queues whose states can be listed, and the paper's Algorithm 1."""
