"""Isotropic TV denoising with the ℓ1 or ℓ2 fidelity, whose whole iteration is one kernel."""
