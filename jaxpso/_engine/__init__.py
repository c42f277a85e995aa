"""The swarm itself: it knows bits, costs and violations, and nothing about power systems."""
