"""Replaying many logs: finding them, spreading them over processes or a cluster, resuming, and ranking vehicles."""
