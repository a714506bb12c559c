"""What a set of weights was trained on, and whether a problem lies far from it."""

from typing import NamedTuple

from torch import Tensor

from risnet.core.problem import AnyProblem, Problem, band_of, lacks_link, phases_of, sizes_of
from risnet.estimators.noise import noise_of, signal_power

_SIZE_FACTOR = 1.3
_SNR_MARGIN_DB = 3.0
_NO_LINK = " and no H_bar"


def _snr_db(problem: AnyProblem, noise: Tensor | None) -> Tensor:
    noise = (
        noise_of(problem)[0] if noise is None or problem.noise_var is not None else noise.detach().double()
    )
    return (10 * (signal_power(problem.Y.detach(), noise) / noise).log10()).clamp(max=200)


class Domain(NamedTuple):
    """The kind of problem, its sizes, and the range of the received SNR per entry."""

    kind: str
    sizes: dict[str, int]
    snr_db: list[float]

    @staticmethod
    def of(problem: AnyProblem, noise: Tensor | None = None) -> "Domain":
        """`noise` (B,) is what an estimator found, which spares measuring it again."""
        kind = "physical" if isinstance(problem, Problem) else "angular"
        kind = kind if band_of(problem) is None else "wideband"
        kind += " with phases" * (phases_of(problem) is not None) + _NO_LINK * lacks_link(problem)
        snr_db = _snr_db(problem, noise)
        return Domain(
            kind,
            sizes_of(problem)._asdict(),
            [float(snr_db.min()), float(snr_db.max())],
        )

    def of_any_size(self) -> "Domain":
        """For weights that have seen many sizes, of which a band's is one, with and without H_bar."""
        return self._replace(kind=self.kind.removesuffix(_NO_LINK).replace("wideband", "physical"), sizes={})

    def departures(self, problem: AnyProblem, noise: Tensor | None = None) -> list[str]:
        """Each way in which `problem` is far from this domain, in words."""
        seen = Domain.of(problem, noise)
        seen = seen if self.sizes else seen.of_any_size()
        found = [f"a {seen.kind} problem (trained on {self.kind})"] * (seen.kind != self.kind)
        for name, size in self.sizes.items():
            if not 1 / _SIZE_FACTOR <= seen.sizes[name] / size <= _SIZE_FACTOR:
                found.append(f"{name} = {seen.sizes[name]} (trained on {size})")
        (low, high), (least, most) = self.snr_db, seen.snr_db
        if least < low - _SNR_MARGIN_DB or most > high + _SNR_MARGIN_DB:
            found.append(f"an SNR of {least:.0f} to {most:.0f} dB (trained on {low:.0f} to {high:.0f} dB)")
        return found
