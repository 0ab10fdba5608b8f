"""The state space, and what varies over it."""
