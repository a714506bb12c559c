"""The one iterative solver of positive definite systems."""

from collections import deque
from collections.abc import Callable, Iterator

from torch import Tensor

Map = Callable[[Tensor], Tensor]


def inner_over(*axes: int) -> Callable[[Tensor, Tensor], Tensor]:
    """The inner product a^H b over `axes`, which stay as axes of length 1."""
    return lambda a, b: (a.conj() * b).sum(axes, keepdim=True)


def conjugate_gradients(
    apply: Map,
    residual: Tensor,
    inner: Callable[[Tensor, Tensor], Tensor],
    least_curvature: float,
    precondition: Map = lambda x: x,
    memory: int | None = 1,
    energy: Map | None = None,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The steps toward the solution of A x = b, for many systems at once and without end.

    Each direction d is the preconditioned residual r, made A-conjugate to earlier ones. The step is
    d (d^H r) / (d^H A d).

    Args:
        apply: d -> A d.
        residual: b - A x at the first guess x.
        inner: (d, r) -> d^H r for each system, broadcastable to both.
        least_curvature: added to d^H A d, so that a solved system stays where it is.
        precondition: r -> about A^-1 r. Its result may carry more than d, if `apply` and `inner` expect
            that: the steps then carry the same combination of it.
        memory: the earlier directions to conjugate against; None is all. One is enough in exact
            arithmetic, and more keep rounding from growing in an ill-conditioned system.
        energy: d -> d^H A d, if that is the first half of `apply`. The second then waits for the next step.

    Yields:
        The step, its length along the last direction that `apply` was given, and by how much it lowers
        x^H A x - 2 Re b^H x.
    """
    earlier: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)
    while True:
        direction = precondition(residual)
        for old, old_image in earlier:
            direction = direction.addcmul(inner(direction, old_image).conj(), old, value=-1)
        curvature = energy(direction) if energy else inner(direction, image := apply(direction))
        curvature, slope = curvature.real.abs() + least_curvature, inner(direction, residual)
        length = slope / curvature
        yield length * direction, length, (length.conj() * slope).real
        image = apply(direction) if energy else image
        residual = residual.addcmul(length, image, value=-1)
        earlier.append((direction, image / curvature))
