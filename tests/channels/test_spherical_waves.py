"""Spherical responses, and the scenarios that draw them."""

from dataclasses import replace

import numpy as np
import pytest
from small import distance

import risnet
from risnet.channels.seeds import Seed
from risnet.experiments.tracing import LAYOUTS
from risnet.io.traced import CARRIERS_HZ

LIGHT = 299_792_458.0
SIZES = {"M": 2, "K": 2, "T": 8, "ris_shape": (24, 2), "phases": "random"}
TABLE = """link,gain_db,phase_deg,arrival_azimuth_deg,arrival_elevation_deg,departure_azimuth_deg,\
departure_elevation_deg,fast,distance_m
bs,-60,0,10,0,-20,5,0,{}
ue,-50,0,30,-10,0,0,0,0.5
"""


def from_source(array, source):
    """The field of a point source, in wavelengths from the centre, by plain geometry."""
    across, up = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * d for n, d in zip(array.shape, array.spacing, strict=True))
    )
    lengths = np.linalg.norm(np.stack([across.ravel(), up.ravel(), 0 * up.ravel()], 1) - source, axis=1)
    return np.exp(-2j * np.pi * lengths) / lengths


def coherence(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def test_a_response_is_the_field_of_a_point_source_and_tends_to_a_plane_wave():
    array, (u, v) = risnet.Array((9, 6), (0.5, 0.3)), (0.4, -0.2)
    response = array.steering([u], [v], [7.0])
    assert coherence(response, from_source(array, 7 * np.array([-u, -v, 0.8**0.5]))) == pytest.approx(
        1, abs=1e-12
    )
    assert (
        np.linalg.norm(response) == pytest.approx(1) and coherence(response, array.steering([u], [v])) < 0.9
    )
    for far in 1e13, np.inf:
        assert distance(array.steering([u], [v], far), array.steering([u], [v])) < 1e-9
    assert risnet.Array(128).rayleigh_distance == 8192


@pytest.mark.parametrize("radius", [0, -1, np.nan])
def test_a_distance_must_be_positive(radius):
    with pytest.raises(risnet.InputError, match="distance must be positive"):
        risnet.Array(4).steering([0.0], distance=[radius])


@pytest.mark.parametrize("band", [None, 4])
@pytest.mark.parametrize("kind", [risnet.RicianScenario, risnet.MixedScenario, risnet.TracedScenario])
def test_distant_users_are_the_far_fields_and_near_ones_are_not(kind, band):
    far = kind(**SIZES, carrier_hz=3e9, subcarriers=band)
    plane, distant, near = (replace(far, user_distance_m=x).sample(2).truth for x in (None, 1e9, 2.0))
    assert distance(distant["H_UR"], plane["H_UR"]) < 1e-4 and distance(near["H_UR"], plane["H_UR"]) > 0.2
    assert distance(replace(far, near_field=True).sample(2).truth["H_RB"], near["H_RB"]) == 0
    assert distance(near["H_RB"], plane["H_RB"]) > 1e-3


def test_both_ends_of_a_rician_cascade_curve_the_same_way():
    one = {"slow_clusters": 1, "subpaths": 1, "kappa": 1e12, "near_field": True, "carrier_hz": 3e9}
    truth = risnet.RicianScenario(**SIZES | {"ris_shape": 24}, **one).sample(3).truth
    for x in truth["H_RB"][:, 0], truth["H_UR"][..., 0]:
        assert ((x[:, 2:] * x[:, :-2] / x[:, 1:-1] ** 2).angle() < 0).all()


def of_table(folder, cell, **options):
    (folder / "t.csv").write_text(TABLE.format(cell))
    return risnet.ray_traced_scenario(folder / "t.csv", **SIZES | {"K": 1}, inverse_noise_db=200, **options)


@pytest.mark.parametrize("cell", ["", "inf"])
def test_a_path_tables_distances_are_metres_and_an_empty_one_is_plane(tmp_path, cell):
    scenario = of_table(tmp_path, cell, near_field=True, carrier_hz=28e9)
    truth, (azimuth, elevation) = scenario.sample(1).truth, np.radians([30, -10])
    cosines = np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    source = 0.5 * 28e9 / LIGHT * np.array([-cosines[0], -cosines[1], np.cos(elevation) * np.cos(azimuth)])
    assert coherence(truth["H_UR"].numpy(), from_source(scenario.ris, source)) == pytest.approx(1, abs=1e-12)
    assert distance(truth["H_RB"], of_table(tmp_path, cell).sample(1).truth["H_RB"]) < 1e-12


def test_what_the_near_field_lacks_is_named(tmp_path):
    of_table(tmp_path, "far")  # The far field does not read the column.
    for cell, options, message in [
        ("0", {"carrier_hz": 1e9}, "distance_m must be positive"),
        ("far", {"carrier_hz": 1e9}, "distance_m must be a plain number"),
        ("3", {}, "need scenario.carrier_hz"),
        ("3", {"carrier_hz": 1e9, "user_distance_m": -1}, "user_distance_m must be"),
    ]:
        with pytest.raises(risnet.InputError, match=message):
            of_table(tmp_path, cell, near_field=True, **options)
    (tmp_path / "t.csv").write_text(TABLE.format(3).replace("distance_m", "length"))
    with pytest.raises(risnet.InputError, match="needs a column `distance_m`"):
        risnet.ray_traced_scenario(
            tmp_path / "t.csv", **SIZES | {"K": 1}, inverse_noise_db=0, near_field=True, carrier_hz=1e9
        )


def test_the_traced_sites_have_the_carriers_that_they_were_traced_at():
    assert {name: 1e9 * x.carrier_ghz for name, x in LAYOUTS.items()} == CARRIERS_HZ
    own = risnet.TracedScenario(**SIZES, site="room_los", near_field=True)
    assert distance(own.sample(1).truth, replace(own, carrier_hz=28e9).sample(1).truth) == 0


def test_some_of_trainings_mixed_batches_are_in_the_near_field():
    near = [risnet.MixedScenario().for_batch(Seed(0, "train", i)).near_field for i in range(200)]
    assert 15 < sum(near) < 45
