"""The joint estimator on ray-traced and 3GPP channels, and on peers' draws. Without the data they skip."""

import runpy

import numpy as np
import pytest
from small import mean_db

import risnet


@pytest.mark.parametrize(("suite", "limit_db"), [("8x8", -21), ("8x8_direct", -20.5), ("8x8_low_snr", -10.8)])
@pytest.mark.slow
def test_a_suite_of_sites(shared, suite, limit_db):
    errors, predicted = [], []
    for arrays in runpy.run_path(shared("sites/sites.py"))["suite"](suite).values():
        Y = arrays["Y"].astype(np.complex64)
        result = risnet.estimate(Y, arrays["X"], None, arrays["ris_shape"], phases=arrays["phases"])
        errors.append(risnet.score(result.means, arrays)["cascade"].numpy())
        predicted.append(result.predicted_nmse["cascade"].numpy())
        assert result.H_direct.mean.flatten(1).any(1).tolist() == ["true_H_direct" in arrays] * 2
    assert np.mean(10 * np.log10(np.mean(errors, 1))) < limit_db
    assert np.mean(np.abs(10 * np.log10(np.divide(predicted, errors))) < 3) >= 0.9


@pytest.mark.parametrize(
    ("name", "margin_db"),
    [
        ("chen_32", -5),
        ("chen_128", -12),
        ("parafac", 0.1),
        ("guo_30dBm", 1),
        ("guo_random_15dBm", 1),
        ("wang_T42", 1),
    ],
)
@pytest.mark.slow
def test_a_peers_draws_without_their_noise_variance(shared, name, margin_db):
    path = shared(f"peers/{name}.npz")
    problem, truth = risnet.load_problem(path)
    theirs = 10 * np.log10(np.load(path)["peer_nmse_cascade"].mean())
    result = risnet.estimate(**problem._replace(noise_var=None)._asdict())
    assert mean_db(result, truth)["cascade"] < theirs + margin_db
    # Guo's pilots are so few that a fit without the held-out ones fails, and the verdict goes by that.
    assert result.trusted.sum() >= {"guo_30dBm": 6, "guo_random_15dBm": 3}.get(name, len(problem.Y))
    gaps = risnet.score(result.means, truth)["cascade"] / result.predicted_nmse["cascade"]
    assert gaps.max() < 4 and result.iterations.double().mean() < 60
