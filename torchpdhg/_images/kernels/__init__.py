"""Every built-in model, pixel by pixel, for the CPU's sweep and for CUDA's tiles alike.

Images have the axes (sample, set, channel, slice, row, column), and the variables x and y have
their planes after the channel. The channels of a set share each norm. A picture is a stack of
slices of one row each, and a signal is a single row.
"""
