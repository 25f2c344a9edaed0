"""The names that a front end offers for what an interactive job has made."""

from pathlib import Path

from deconv.errors import InputError
from deconv.jobs.names import default_output
from deconv.ui.session import Session


def result_name(session: Session, suffix: str = "") -> Path:
    """Without a `suffix`, what the session's command line calls its result."""
    from deconv.files.formats import result_suffix
    from deconv.files.sequences import combined_suffix
    from deconv.jobs.outputs import would_clip

    request, as_float = session.request, session.request.options.as_float
    if request.combine:
        usual = combined_suffix([*session.inputs, request.path][0], as_float)
        return default_output(request.path.resolve(), "combined", suffix or usual)
    name = default_output(request.path, "deblur", suffix or result_suffix(request.path, as_float))
    raster, result = session.raster, session.result
    clips = not suffix and raster and result and would_clip(name, raster, result.image)
    return name.with_suffix(".tif") if clips else name


def kernel_name(session: Session) -> Path:
    """In the simplest format that holds all of it."""
    from deconv.jobs.kernels import default_suffix

    if session.kernel is None:
        raise InputError("There is no kernel to save yet.")
    suffix, blur = ".tif" if session.kernel.ndim == 3 else ".png", session.blur
    if session.measured:
        suffix = default_suffix(session.measured)
    elif blur and (blur.is_layered or not blur.is_one_kernel):
        suffix = ".npz"
    return default_output(session.request.path, "kernel", suffix)
