# The search for doctests would import it, and it needs Triton. `test_kernels.py` runs it by name.
collect_ignore = ["kernel_checks.py"]
