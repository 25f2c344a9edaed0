"""Restoring a file that is larger than memory, so that an interrupted run can carry on."""

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError, blaming
from deconv.files import stores
from deconv.files.disk import decoding, unfinished_folder
from deconv.files.formats import named_format
from deconv.files.images import open_by_parts
from deconv.files.raster import Raster
from deconv.imaging.picture.blocks import Layout
from deconv.imaging.results import ImageResult
from deconv.jobs.kernels import load_blur
from deconv.jobs.resuming import Unfinished, recipe_of
from deconv.options import Options
from deconv.pipelines.blockwise import NEEDS_A_KERNEL, Blockwise
from deconv.progress import Status
from deconv.solvers.reporter import Reporter


@dataclass(frozen=True)
class Request:
    """All that a worker needs. `run` tells it from an earlier job on files of the same names."""

    path: Path
    options: Options
    run: uuid.UUID = field(default_factory=uuid.uuid4)


@lru_cache(maxsize=1)
def _opened(request: Request) -> tuple[Raster, Blockwise, list[str]]:
    path, options = request.path, request.options
    if (raster := open_by_parts(path, options.max_megapixels, options.series)) is None:
        raise InputError(f"{path}: only grey OME-Zarr and uncompressed TIFF are read by parts")
    blur, notes = load_blur(options, raster)
    with blaming(path):
        if blur is None:
            raise InputError(NEEDS_A_KERNEL)
        axes, depth = raster.axes, max(raster.axes.find("Z"), -1)
        depth = axes.rfind("Q") if depth < 0 else depth
        if blur.axes == 3 and depth < 0:
            raise InputError(
                f"the kernel has 3 axes, but the picture's axes ({axes}) have no depth"
            )
        space = (depth, len(axes) - 2, len(axes) - 1)[-blur.axes :]
        layout = Layout(raster.pixels.shape, space, axes.index("C") if "C" in axes else None)
        metadata = raster.metadata.with_voxel_size(options.voxel_size)
        work = Blockwise(raster.native["parts"], layout, blur, options, metadata)
    return replace(raster, metadata=metadata), work, [*raster.notes, *notes]


def restore_block(
    request: Request, index: int, reporter: Reporter | None = None
) -> tuple[NDArray[np.float32], Status]:
    """In this process or in a worker, which sets the work up the first time."""
    work = _opened(request)[1]
    return work.restored(work.blocks[index], reporter or Reporter())


class LargeJob:
    """Checks all that it can, and then takes the restored blocks in any order."""

    def __init__(self, path: Path, output: Path, options: Options) -> None:
        format = named_format(output)
        if not format or format.name not in ("TIFF", "OME-Zarr"):
            raise InputError(
                f"{output}: a picture restored by parts is saved as .ome.zarr or .ome.tif"
            )
        self.request = Request(path.absolute(), options.with_whole_paths())
        raster, self.work, self.notes = _opened(self.request)
        self._output, self._header = output, stores.as_floats(raster)
        self._result = unfinished_folder(output) / "result"
        # A header may claim any size, so this comes before anything that grows with it.
        stores.require_room(output, self._header, self._result)
        work = self.work
        with decoding(path):
            cutting = work.layout, work.blocks[0], work.result(None, []).settings
            self._unfinished = Unfinished(output, (recipe_of("deblur", options, path), cutting))
        if not self._result.exists():  # a run was killed just after it had published
            self._unfinished.done.clear()
        self._unfinished.start()

    @cached_property
    def _store(self) -> stores.Store:
        if stores.is_zarr_name(self._output):
            return stores.ZarrStore(self._result, self._header, self.work.layout.chunks)
        return stores.TiffStore(self._result, self._header)

    @property
    def pending(self) -> list[int]:
        return [n for n in range(len(self.work.blocks)) if n not in self._unfinished.done]

    def store(self, index: int, values: NDArray[np.float32], status: Status) -> None:
        self._store[self.work.blocks[index]] = values
        self._unfinished.mark(index, status)

    def finish(self) -> ImageResult:
        self._store.finish()
        stores.publish(self._result, self._output)
        self._unfinished.remove()
        return self.work.result(None, list(self._unfinished.done.values()))
