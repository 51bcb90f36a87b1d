"""The one loop: its methods, steps, stopping rule and result, and the plain torch iteration."""
