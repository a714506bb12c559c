"""A DC offset: a constant at each antenna, and so an interferer whose waveform is known."""

from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.band import repeated, side_by_side
from risnet.core.power import abs2, energy
from risnet.core.significance import by_chance

# It is sought if this share of a constant lies outside the pilots' span. Within it, it is a direct path.
_SEPARABLE = 0.1


def shows(Y: Tensor, X: Tensor, phases: Tensor, span: Tensor, slices: int) -> Tensor:
    """(B S,) whether the mean of Y (B S, M, T) over the slots that were heard is significant.

    That is Hotelling's test outside the pilots' `span`, for each slice, allowing for the reflection's mean.
    """
    (B, M, _), ones = Y.shape, (Y != 0).any(1, True).to(Y.dtype)
    rest, constant = (x - x @ span @ span.mH for x in (Y, ones))
    slots, own = abs2(ones).sum((1, 2)), abs2(constant).sum((1, 2))
    constant = constant * (own + 1e-30).rsqrt()[:, None, None]
    mean = rest @ constant.mH
    rest = side_by_side(rest - mean @ constant, slices)
    count = (slots - abs2(span).sum((1, 2)) - 1).view(-1, slices).sum(1, True).clamp(min=1e-3)
    values, vectors = eigen(rest @ rest.mH)
    # Few slots make some directions look quieter than they are, so each counts as at least a weak one.
    index = (M - count.minimum(count.new_tensor(M)) / 2).long().clamp(0, M - 1)
    variances = (values + values.gather(1, index) + 1e-12 * values[:, -1:] + 1e-300) / count
    seen = (abs2(repeated(vectors, B).mH @ mean)[..., 0] / repeated(variances, B)).sum(1)
    leak = abs2((X * constant.conj()).to(phases.dtype) @ phases.squeeze(0).mT).sum((1, 2))
    leak = leak * slots / ((abs2(X) * energy(phases, 1)[:, None]).sum((1, 2)) + 1e-30)
    # The variances are themselves estimates, which widens the test as Student's is.
    limit = count[:, 0] * (by_chance(float(M), slices) / count[:, 0]).expm1()
    return (seen > leak.clamp(min=1) * repeated(limit, B)) & (own > _SEPARABLE * slots)
