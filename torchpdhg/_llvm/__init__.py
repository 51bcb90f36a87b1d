"""Vector kernels for the CPU, written as Python functions that are traced into LLVM's IR.

A kernel runs once, on symbols, and each operation on them emits an instruction. So Python's own
`if`, `for`, lists and functions are gone from the machine code, and one source serves every model
and vector width. What must happen at run time is written with `span`, `when` and `Variable`.
"""
