"""The picture and its kernel from one blurry shot (Pock and Sabach 2016, section 5.2)."""

from collections.abc import Sequence

from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import Convolution, frame_within, scene_around
from deconv.operators.differences import EIGHT_DIRECTIONS, Differences
from deconv.penalties.proximal import Box, Simplex
from deconv.penalties.smooth import LogPenalty, Number
from deconv.problems.inputs import Values, floats, require_positive, sides
from deconv.problems.remembered import Remembered
from deconv.solvers.blocks import Batch, BlockProblem, Blocks
from deconv.solvers.inertia import DYNAMIC_INERTIA, Inertia
from deconv.solvers.palm import Palm

_OVERSHOOT = 1.0  # noise leaves the range 0 to 1, but by less than this


class BlindDeconvolution(BlockProblem):
    """Σ log(1 + θ (∇ₚu)²) + λ/2 ‖b ∗ u − f‖², over u in [0, 1] and b on the simplex (eq. 5.4).

    The blocks are the scene u and the kernel b. The scene is larger than the frame, where the
    paper wraps it around.

    Parameters
    ----------
    blurry : f, a grey picture from 0 to 1.
    size : the kernel's side, or its shape.
    fit_weight, sharpness : λ and θ, which in the paper are 1e6 and 1e4. They suit a scene of
        flat areas with little noise. On a textured one "no blur" can be the best answer.

    Attributes
    ----------
    start : the shot and a flat kernel. From "no blur" the model seldom moves.
    """

    penalties = (Box(0, 1), Simplex())

    def __init__(
        self,
        blurry: Values,
        size: int | Sequence[int],
        *,
        fit_weight: Number = 3e5,
        sharpness: Number = 1e4,
    ) -> None:
        self.blurry, shape = floats(blurry, "the blurry picture"), sides(size, 2)
        require_positive(fit_weight=fit_weight, sharpness=sharpness)
        if self.blurry.ndim != 2 or len(shape) != 2:
            raise InputError(
                f"the picture and the kernel need two axes, not {(*self.blurry.shape,)} and {shape}"
            )
        if (self.blurry - 0.5).abs().max() > 0.5 + _OVERSHOOT:
            raise InputError("the picture must be scaled to the range 0 to 1")
        self.fit_weight = fit_weight
        self.prior = LogPenalty(sharpness**-0.5).of(Differences(EIGHT_DIRECTIONS))
        self._prior_of = Remembered(self.prior)
        flat = self.blurry.new_full(shape, 1 / (shape[0] * shape[1]))
        self.start: Blocks = scene_around(self.blurry.clamp(0, 1), shape), flat

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        scene, kernel = blocks
        misfit = Convolution(kernel, scene.shape)(scene) - self.blurry
        return self._prior_of(scene) + self.fit_weight / 2 * misfit.square().sum()

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        blur = Convolution(blocks[1 - index], blocks[index].shape)
        fit = self.fit_weight * blur.adjoint(blur(blocks[index]) - self.blurry)
        # The simplex ignores a constant in the kernel's gradient, and rounding would not.
        return fit - fit.mean() if index else fit + self.prior.gradient(blocks[0])

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        """A first guess, for backtracking to correct."""
        scene = blocks[0]
        return self.fit_weight * (scene.var() * scene.numel() if index else scene.new_ones(()))

    @staticmethod
    def solver(inertia: Inertia = DYNAMIC_INERTIA, kernel_caution: float = 100.0) -> Palm:
        """iPALM with backtracking, in which the kernel's step is divided by its caution, c.

        At the paper's c of 5, the kernel often shrinks to "no blur" before the scene has sharpened.
        """
        return Palm(inertia, step_factor=(1.0, 1 / kernel_caution), backtracking=True)

    def picture(self, blocks: Blocks) -> Tensor:
        """The part of the scene that lines up with the shot."""
        return frame_within(blocks[0], blocks[1].shape)

    def kernel(self, blocks: Blocks) -> Tensor:
        return blocks[1]
