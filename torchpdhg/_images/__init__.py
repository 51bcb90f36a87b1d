"""The image application: from a call's arguments to its solution and its gradient."""
