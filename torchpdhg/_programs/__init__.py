"""The application of linear and convex quadratic programs."""
