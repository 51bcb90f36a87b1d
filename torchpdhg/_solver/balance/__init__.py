"""Rules that adapt the primal weight ω = √(σ/τ) during a solve, one a file."""
