"""The batched simulation. A task has three independent parts: a channel, its traffic and an objective."""
