"""Saving what an interactive job has made. Each function returns a warning for anything lost."""

from pathlib import Path

from deconv.errors import InputError
from deconv.jobs.session import Session


def save_kernel(session: Session, path: Path) -> list[str]:
    from deconv.files.disk import check_outputs
    from deconv.jobs.kernels import save_blur

    check_outputs([path], [*session.request.inputs, *session.inputs])
    finished = session.kernel_key is not None
    return save_blur(path, session.blur if finished else session.kernel)


def save_result(session: Session, path: Path) -> list[str]:
    """Waits for the whole picture, if only the view is restored so far."""
    from deconv.files.disk import check_outputs
    from deconv.jobs.frames import save_combined
    from deconv.jobs.outputs import check_output, save_picture

    request = session.request
    check_outputs([path], [*request.inputs, *session.inputs])
    if session.raster:
        check_output(path, session.raster, request.options)
    while session.busy and (session.result is None or session.result_request != request):
        session.message = f"Saving {path} as soon as the whole picture is restored…"
        session.join(0.2)
    if not (session.raster and session.result and session.result_request == request):
        raise InputError("Not saved: there is no result for these settings yet: run again")
    if request.combine:
        lost = save_combined(path, session.raster, session.result, request.options)
    else:
        lost = save_picture(path, session.raster, session.result.image, "deblur", request.options)
    session.join(1)
    return lost
