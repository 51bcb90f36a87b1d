from scripts.sweeps.programs import check


def test_a_slice_of_the_sweep_finds_no_false_claim():
    verdicts = [check(seed) for seed in range(40)]
    assert [verdict for verdict in verdicts if verdict.fault] == []
    assert sum(verdict.outcome.endswith("converged") for verdict in verdicts) >= 20
