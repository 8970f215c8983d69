"""Queues in large networks. The optimum lies between a reference policy and a proved upper bound.

In one slot a user's *queue* q is served at its *capacity* c, in packets. Its *backlog* b is what is left, and the next
queue is min(B, b + arrivals). Each user has a value h(b) of its backlog, and a value W(q) of its queue, with
h(b) = E[W(min(B, b + arrivals))]. A user's *slot value* F is the mean of its terms of the reward plus h(b).
"""
