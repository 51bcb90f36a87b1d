"""The problem, its general measures, and the interfaces that an application implements."""
