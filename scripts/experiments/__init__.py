"""The experiments of the paper. Each module has `run(folder, ...)`, which draws and prints."""
