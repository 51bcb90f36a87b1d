"""The saddle-point problem, and what is known about it: its start, step scale and certificate."""
