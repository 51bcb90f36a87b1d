"""The one CPU sweep, which takes the formulas of `kernels` through an image, row by row."""
