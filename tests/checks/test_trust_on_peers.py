"""Estimates of other people's draws, given an H_bar that is only roughly right."""

import numpy as np
import pytest
import torch

import risnet

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")


def estimated(path, own, other, estimator, draws=3):
    """The first draws' result with H_bar = own H_RB + other times the next draw's, and its errors in dB."""
    arrays = dict(np.load(path))
    H = arrays["H_RB"]
    stranger = np.roll(H, 1, 0) * np.linalg.norm(H, axis=(1, 2), keepdims=True)
    stranger /= np.linalg.norm(np.roll(H, 1, 0), axis=(1, 2), keepdims=True)
    arrays["H_bar"] = own * H + other * stranger
    arrays = {name: x[:draws] if x.ndim == 3 else x for name, x in arrays.items()}
    result = risnet.estimate(
        arrays["Y"], arrays["X"], arrays["H_bar"], arrays["ris_shape"], phases=arrays["phases"],
        H_direct=arrays.get("true_H_direct"), estimator=estimator,
    )  # fmt: skip
    errors = risnet.score(result.means, {name: arrays[name] for name in ("H_RB", "H_UR")})
    return result, {name: 10 * x.log10() for name, x in errors.items()}


def far_worse(result, errors):
    """(B,) whether H_UR or the cascade is over 6 dB worse than predicted."""
    gaps = [errors[name] - 10 * result.predicted_nmse[name].log10() for name in ("H_UR", "cascade")]
    return torch.maximum(*gaps) > 6


@pytest.mark.slow
def test_with_a_fair_h_bar_the_prediction_holds(shared):
    result, errors = estimated(shared("peers/guo_30dBm.npz"), 0.9, 0.3, "structured")
    assert not far_worse(result, errors).any() and result.trusted.all()


@pytest.mark.parametrize(
    ("estimator", "draws", "mix", "failures"),
    [("structured", 3, (0.7, 0.7), 1), ("joint", 6, (0.7, 0.7), 1), ("joint", 6, (0.6, 0.8), 2)],
)
@pytest.mark.slow
def test_with_a_poor_h_bar_a_draw_that_fails_is_not_trusted(shared, estimator, draws, mix, failures):
    result, errors = estimated(shared("peers/chen_32.npz"), *mix, estimator, draws)
    failed = errors["H_UR"] > -4
    assert failed.sum() == failures and not ((failed | far_worse(result, errors)) & result.trusted).any()
    assert result.trusted.sum() >= 2


@pytest.mark.slow
def test_on_off_pilots_are_solved_to_the_end(shared):
    _, errors = estimated(shared("peers/wang_T42.npz"), 0.9, 0.3, "structured")
    assert errors["cascade"].mean() < -18
