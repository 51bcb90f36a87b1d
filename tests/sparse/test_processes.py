"""Sparse problems in copies and in forked children."""

import copy
import os
import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
from scipy import sparse

from torchpdhg import Problem, problems, solve
from torchpdhg.functions import L1, SquaredL2

A = sparse.csr_array(np.triu(np.ones((6, 6))) * np.eye(6, k=2) + np.eye(6))
BUILDERS = {
    "by hand": lambda: Problem(L1(0.1), SquaredL2(offset=np.ones(6)), A, dtype=torch.float32),
    "quadratic": lambda: problems.quadratic_program(A.T @ A, -np.ones(6), A, np.ones(6) / 4),
    "lasso": lambda: problems.lasso(A, np.arange(6), 0.01),
}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
@pytest.mark.parametrize("name", BUILDERS)
def test_a_copy_has_its_own_entries_and_the_same_solution(name, duplicate):
    problem = BUILDERS[name]()
    expected, twin = solve(problem).x, duplicate(problem)
    assert twin.A.transpose.values().data_ptr() != problem.A.transpose.values().data_ptr()
    torch.testing.assert_close(solve(twin).x, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says that a process was forked")
def test_a_forked_child_solves_after_the_parent_used_threads():
    program = """
        import os, signal
        import numpy as np, torch
        from scipy import sparse
        torch.set_num_threads(2)
        (torch.rand(500, 500) @ torch.rand(500, 500)).exp().sum()
        if (child := os.fork()) == 0:
            signal.alarm(60)
            import torchpdhg
            ones = np.ones(100)
            result = torchpdhg.linprog(-ones, sparse.eye_array(100), ones, backend="torch")
            print(round(result.fun), torch.get_num_threads(), flush=True)
            os._exit(0)
        os.waitpid(child, 0)
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    free = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    finished = subprocess.run(command, capture_output=True, text=True, env=free, check=False)
    assert finished.stdout == "-100 2\n", finished.stderr
