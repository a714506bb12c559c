"""The text of `--help`. An option's help is its comment in conf/, which Hydra does not keep."""

from collections.abc import Sequence
from typing import Any

from omegaconf import OmegaConf

from risnet.config.compose import CONFIG_DIR, choices, folder_of

# Each command's summary and examples. Its code is risnet.cli.NAME, loaded when it runs.
COMMANDS = {
    "demo": ("Go from simulated pilots to channels and a rate, and save a plot.", [""]),
    "simulate": (
        "Write a problem file with its true channels.",
        ["scenario=rician draws=16 output=p.npz", "scenario.phases=random scenario.T=60 output=p.mat"],
    ),
    "estimate": (
        "Estimate the channels of a file with Y, X, ris_shape, and phases or H_bar.",
        [
            "input=p.mat output=r.npz",
            "input=p.mat estimator=structured",
            "input=mine.mat names.Y=rx names.phases=cfg.Theta ris_shape=[8,8]",
            "input=rounds.mat axes.Y=MTQ axes.phases=QL",
            "input=p.npz estimator.layers=500 device=cpu",
        ],
    ),
    "calibrate": (
        "Learn a site's H_bar from blocks of pilots alone.",
        ["input=blocks.npz output=site.npz"],
    ),
    "track": (
        "Estimate consecutive blocks of one site, each with what the earlier ones taught.",
        [
            "input=blocks.npz output=r.npz save=state.pt",
            "input=more.npz resume=state.pt",
            "input=blocks.mat site=site.mat",
        ],
    ),
    "configure": (
        "Choose the surface's phases and the precoder from a result, for the downlink's sum rate.",
        ["input=r.npz output=c.npz power=1", "input=r.mat power=10 bits=1 weights=[2,1,1] noise_var=1e-9"],
    ),
    "train": (
        "Train an unfolded estimator, with a comparison in TensorBoard.",
        [
            "output_dir=outputs/mine noise_range_db=[80,110]",
            "experiment=replica",
            "input=pilots.mat checkpoint=general",
        ],
    ),
    "sweep": (
        "Compare estimators over a parameter, or run one of the paper's experiments.",
        [
            "experiment=benchmark draws=1 add=mymodule.MyEstimator",
            "experiment=fig8 draws=100 workers=2",
            "estimators=[algorithm1,structured] parameter=T values=[20,35,50]",
        ],
    ),
    "replica": (
        "Print the replica bound, or the shortest pilots that reach an error.",
        ["noise_var=[10,100] T=[40,60]", "K=100 M=128 M_grid=160 L_grid=50 noise_var=0 target_db=-50"],
    ),
    "soak": (
        "Try the estimators on small random problems. It fails on a crash, a NaN or a trusted failure.",
        ["problems=500"],
    ),
    "check": (
        "Run every estimator and a training step on your device, against the CPU, for a bug report.",
        ["device=cuda", "device=cuda compile=true draws=256"],
    ),
    "bench": (
        "Measure time and memory against NumPy and against the matrix products alone.",
        ["sizes=[fig5] device=cpu", "sizes=[joint] threads=1"],
    ),
}


def overview() -> str:
    lines = [f"  {name:<11}{summary}" for name, (summary, _) in COMMANDS.items()]
    return "\n".join([
        "Cascaded channel estimation through a reconfigurable intelligent surface.",
        "", "usage: risnet COMMAND [key=value ...]", "", *lines, "",
        "`risnet COMMAND --help` lists a command's options.",
    ])  # fmt: skip


def _defaults(name: str) -> list[Any]:
    """The defaults list of conf/NAME.yaml: files that it extends, and {group: choice} pairs."""
    config: Any = OmegaConf.to_container(OmegaConf.load(CONFIG_DIR / f"{name}.yaml"))
    return [entry for entry in config.get("defaults", ()) if entry != "_self_"]


def _options(name: str) -> list[str]:
    """The lines of conf/NAME.yaml that a user can set, then those of the files that it extends."""
    lines = (CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8").splitlines()
    own = [line for line in lines if not line.startswith(("defaults:", "  - ", "_target_: risnet"))]
    replaced = {line.partition(":")[0] for line in own}
    files = [entry.partition("@")[0] for entry in _defaults(name) if isinstance(entry, str)]
    parents = [x[1:] if x.startswith("/") else name[: name.rfind("/") + 1] + x for x in files]
    inherited = [line for parent in parents for line in _options(parent) if not line.startswith("#")]
    return own + [line for line in inherited if line.partition(":")[0] not in replaced]


def command_help(command: str, arguments: Sequence[str]) -> str:
    """A command's examples and options, with those of the groups' choices in `arguments`."""
    summary, examples = COMMANDS[command]
    lines = [summary, "", f"usage: risnet {command} [key=value ...]", ""]
    lines += [f"  risnet {command} {example}".rstrip() for example in examples]
    lines += ["", "Options (??? is required):", *(f"  {line}" for line in _options(command))]
    picked = dict(argument.partition("=")[::2] for argument in arguments)
    groups = {
        group: choice
        for entry in _defaults(command)
        if isinstance(entry, dict)
        for group, choice in entry.items()
    }
    for group in filter(choices, groups):
        known = choices(folder_of(group, command))
        choice = picked[group] if picked.get(group) in known else groups[group]
        lines += ["", f"{group}={' | '.join(known)} | FILE.yaml"]
        if group != "experiment":
            lines.append(f"  Options of {group}={choice}, set as {group}.NAME=VALUE:")
            lines += [f"    {line}" for line in _options(f"{group}/{choice}")]
    return "\n".join(lines)
