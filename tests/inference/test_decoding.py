"""Paths of states against enumeration, and against Viterbi's algorithm on the full matrix."""

import itertools

import numpy as np
import oracles
import pytest
from conftest import evaluated
from scipy import stats

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.inference import decoding

RETURNS = np.array([0.4, np.nan, -2.5, 0.1])


def codes(result, table):
    values = np.abs(table.to_numpy()[..., None] - np.asarray(result.model.m)).argmin(-1)
    return np.ravel_multi_index(values.T, (result.model.D,) * result.k)


@pytest.mark.slow
def test_the_best_path_and_the_distribution_of_whole_paths_equal_enumeration():
    fixed = {"m1": 0.4, "m2": 1.0, "m3": 2.1, "sigma": 1.1, "b": 3.0, "gamma_k": 0.6}
    result = jaxmsm.fit(RETURNS, 2, probs=[0.3, 0.45, 0.25], fixed=fixed)
    (stationary, matrix, _), density = oracles.chain(result.model), oracles.densities(result.model, RETURNS)
    paths = np.array(list(itertools.product(range(9), repeat=4)))
    weights = stationary[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1) * density[range(4), paths].prod(1)
    assert codes(result, result.viterbi()).tolist() == paths[weights.argmax()].tolist()
    drawn = np.ravel_multi_index(codes(result, result.sample_states(40_000)).reshape(-1, 4).T, (9,) * 4)
    counts, expected = np.bincount(drawn, minlength=len(paths)), 40_000 * weights / weights.sum()
    cells = np.where(expected > 10, np.arange(len(paths)), weights.argmin())
    counts, expected = (np.bincount(cells, x)[np.unique(cells)] for x in (counts, expected))
    assert stats.chisquare(counts, expected).pvalue > 0.01


@pytest.mark.slow
def test_checkpoints_change_nothing_on_a_long_series(returns, monkeypatch):
    result = evaluated(returns.iloc[:700].mask(lambda x: x > 3), 5, "nested", b=2.5)
    stationary, matrix, _ = oracles.chain(result.model)
    logs, whole = np.log(oracles.densities(result.model, result.returns) + 1e-300), result.sample_states(300, 1)
    best = np.log(stationary) + logs[0]
    for row in logs[1:]:
        best = (best[:, None] + np.log(matrix)).max(0) + row
    monkeypatch.setattr(decoding, "_LONGEST_BLOCK", 9)
    monkeypatch.setattr(decoding, "_CHECKPOINT_NUMBERS", 1)
    path = codes(result, result.viterbi())
    score = np.log(stationary[path[0]]) + np.log(matrix[path[:-1], path[1:]]).sum() + logs[range(700), path].sum()
    assert score == pytest.approx(best.max(), abs=1e-8)
    assert result.sample_states(300, 1).equals(whole)
    assert whole.loc[7].index.equals(result.returns.index)
    assert np.abs(whole.groupby(level=1).mean() - result.components()).mean(axis=None) < 0.04


def test_too_many_states_are_refused():
    with pytest.raises(InputError, match="exact filter"):
        evaluated(RETURNS, 23, b=1.5).viterbi()
