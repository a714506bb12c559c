"""Files of each released format version keep opening, and keep their meaning. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest
from small import distance

import risnet

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("kind", ["message_passing", "structured"])
def test_a_stored_checkpoint_on_a_stored_problem_gives_the_stored_result(tmp_path, suffix, kind):
    problem, truth = risnet.load_problem(STORED / f"problem_v1.{suffix}")
    risnet.save_result(tmp_path / "r.npz", risnet.load_checkpoint(STORED / f"{kind}_v1.pt")(problem))
    stored, fresh = np.load(STORED / f"{kind}_result_v1.npz"), np.load(tmp_path / "r.npz")
    assert set(truth) == {"H_RB", "H_UR"} and set(stored) <= set(fresh)
    assert all(distance(fresh[key], stored[key]) < 1e-3 for key in set(stored) - {"settings"})
