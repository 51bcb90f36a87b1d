"""Denoising of an image that is cut into slabs along its first spatial axis."""
