"""The one batched core: the link model, the channels and the traffic."""
