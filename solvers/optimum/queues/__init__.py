"""The optimum with queues: a constrained Markov decision process, for the long-run mean."""
