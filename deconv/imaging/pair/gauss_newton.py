"""One step of a warp towards lining a predicted picture up with the shot."""

import torch
from torch import Tensor

from deconv.imaging.pair.misfit import monomials
from deconv.imaging.pair.warp import BEND_DEGREE
from deconv.imaging.picture.noise import robust_sigma
from deconv.operators.convolution import pad_to
from deconv.operators.dense import solve_semidefinite
from deconv.operators.linear import inner

_SLIP = 0.7  # an edge that is this many pixels off is out of line, and no outlier
_DAMPING = 0.0005  # of the evidence for a shift: a bend that the edges hardly show stays small
_WORTH_A_BEND = 0.9  # the share of a homography's squared misfit that a lens's bend has to beat


def warp_steps(
    predicted: Tensor, shot: Tensor, weights: Tensor, bent: bool | None
) -> tuple[Tensor, bool]:
    """How far each pixel has to move, by one robust Gauss-Newton step, and whether that bends.

    With `bent` as None, it bends if that fits clearly better than a homography.
    """
    stride = 1 + max(shot.shape) // 340
    predicted_, shot_, weights, down, across = (
        x[::stride, ::stride].flatten()
        for x in (predicted, shot, weights, *torch.gradient(predicted))
    )
    terms = monomials(shot[::stride, ::stride].shape, BEND_DEGREE, shot.device)
    flat, residual = terms.flatten(1), shot_ - predicted_
    design = torch.cat([flat * down, flat * across, flat[:3], predicted_[None]])
    count, light = len(terms), torch.eye(4, device=shot.device)
    free = torch.eye(2 * count, device=shot.device)
    # In the order 1, x, y, x², xy, y²: perspective moves each point along its own radius.
    plane = torch.stack(
        [*free[:3], *free[count : count + 3], free[5] + free[count + 4], free[4] + free[count + 3]]
    )
    bends = pad_to((torch.arange(2 * count, device=shot.device) % count > 0).float(), [len(design)])
    steepness = down.square() + across.square()
    damping = bends.diag() * _DAMPING * (steepness * weights).sum()

    def solved(basis: Tensor, normal: Tensor, pull: Tensor) -> Tensor:
        basis = torch.block_diag(basis, light)
        return basis.T @ solve_semidefinite(basis @ normal @ basis.T, basis @ pull)

    robust = weights
    for _ in range(2):
        weighted = design * robust
        equations = weighted @ design.T + damping, weighted @ residual
        left = residual - design.T @ (step := solved(free if bent else plane, *equations))
        sigma = robust_sigma(left.masked_fill(weights < 0.5, torch.nan))
        robust = weights / (1 + left.square() / ((3 * sigma + 1e-9) ** 2 + _SLIP**2 * steepness))
    if bent is None:
        other = solved(free, *equations)
        errors = [inner(x.square(), robust) for x in (residual - design.T @ other, left)]
        step, bent = (other, True) if errors[0] < _WORTH_A_BEND * errors[1] else (step, False)
    return torch.tensordot(step[: 2 * count].view(2, -1), terms, 1), bent
