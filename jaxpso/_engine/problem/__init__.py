"""What is searched: problems, their hooks, and the tracing of users' code."""
