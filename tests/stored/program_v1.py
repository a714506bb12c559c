"""A user's program for the first release, which uses each of its public names. Never edit it."""

import json
import pickle
from pathlib import Path

import torch

import risnet
from risnet import baselines

figures = {}


def note(name, estimate, truth):
    channels, converged, iterations, diverged, noise_var, predicted, history = estimate
    assert isinstance(estimate, risnet.Estimate) and len(converged) == len(iterations)
    assert all(isinstance(channel, risnet.Gaussian) for channel in channels.values())
    assert diverged is estimate.diverged and noise_var is estimate.noise_var
    assert predicted is estimate.predicted_nmse and history is estimate.history
    for channel, error in risnet.score(estimate.means, truth).items():
        figures[f"{name} {channel}"] = float(10 * error.mean().log10())


scenario = risnet.RicianScenario(M=12, K=3, T=18, ris_shape=(2, 3), inverse_noise_db=100)
problem, truth = sample = scenario.sample(2, seed=1)
Y, X, H_bar, ris_shape, noise_var, phases = problem
assert risnet.Problem(*problem)._asdict().keys() == set(risnet.Problem._fields) and phases is None
assert pickle.loads(pickle.dumps(problem)).ris_shape == (2, 3)

note("default", risnet.estimate(Y.numpy(), X, H_bar, ris_shape, noise_var=noise_var), truth)
for name in "structured", "unfolded", "learnable", "concatenated_lr":
    note(name, risnet.estimate(Y, X, H_bar, ris_shape, estimator=name, device="cpu"), truth)
note("fast", risnet.load_checkpoint("rician_fast", chunk=1)(risnet.make_problem(**problem._asdict())), truth)
note("layers", risnet.MessagePassing(20, 0, 0.2)(problem, history=True), truth)
note("clusters", risnet.Structured(max_clusters=1)(problem._replace(noise_var=None)), truth)
note("oracle", baselines.Oracle()(problem._replace(H_bar=truth["H_RB"])), truth)
for protocol in baselines.OnOff(), baselines.ThreePhase(), baselines.Parafac(layers=50):
    own, _ = scenario.sample(2, seed=1, design=protocol.design(12, 6, 3, 18))
    figures[type(protocol).__name__] = float(risnet.score(protocol(own).means, truth)["cascade"].mean())

tiny = risnet.PriorScenario(M=2, K=2, T=4, ris_shape=(2, 1), M_grid=2, inverse_noise_db=0, lambda_G=0.9)
angular, angular_truth = tiny.sample(2)
assert isinstance(angular, risnet.AngularProblem)
note("exact", baselines.ExactPosterior(points=64)(angular), angular_truth)
note("regression", baselines.ConcatenatedLR(layers=20)(angular), angular_truth)

risnet.save_problem("p.mat", risnet.Sample(problem, truth))
loaded = risnet.load_problem("p.mat", torch.complex64)
risnet.save_result("r.npz", risnet.MessagePassing(5)(loaded.problem), {"note": 1})
figures["file"] = float(risnet.file_scenario("p.mat", 90).sample(2).problem.Y.abs().mean().log10())

angles = "arrival_azimuth_deg,arrival_elevation_deg,departure_azimuth_deg,departure_elevation_deg"
Path("paths.csv").write_text(
    f"link,gain_db,phase_deg,{angles}\nbs,-80,12,35,-15,15,15\nbs,-90,0,5,9,50,-9\nanna,-78,170,31,-25,0,0\n"
)
traced = risnet.ray_traced_scenario("paths.csv", [2], M=4, K=1, T=8, ris_shape=(2, 2), inverse_noise_db=180)
figures["traced"] = float(traced.sample(1).problem.Y[0, 3, 5].angle())

sizes = {"K": 40, "M": 51, "M_grid": 64, "L_grid": 20, "lambda_S": 0.05, "lambda_G": 0.1, "noise_var": 100.0}
figures["bound"] = float(risnet.replica_bound(T=60, **sizes).mse_G)
figures["length"] = float(risnet.shortest_pilot_length(target_mse=0.01, **sizes))
try:
    risnet.estimate(Y, X, ris_shape=ris_shape)
except risnet.InputError as error:
    figures["refused"] = float("H_bar" in str(error) and issubclass(risnet.ResultWarning, UserWarning))
Path("figures.json").write_text(json.dumps(figures, indent=1))
