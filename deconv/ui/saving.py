"""Saving what an interactive job has made. Each function returns a warning for anything lost."""

from pathlib import Path

from deconv.errors import InputError
from deconv.files.replacing import claimed
from deconv.ui.session import Session


def save_kernel(session: Session, path: Path) -> list[str]:
    from deconv.jobs.kernels import save_blur

    with claimed([path], [*session.request.inputs, *session.inputs]):
        return save_blur(path, session.kernel_to_save, session.raster)


def save_result(session: Session, path: Path) -> list[str]:
    """Waits for the whole picture, if only the view is restored so far."""
    from deconv.jobs.frames import save_combined
    from deconv.jobs.outputs import check_output, save_picture

    request, options = session.request, session.request.options
    with claimed([path], [*request.inputs, *session.inputs]):
        if session.raster:
            check_output(path, session.raster, options)
        while session.busy and (session.result is None or session.result_request != request):
            session.message = f"Saving {path} as soon as the whole picture is restored…"
            session.join(0.2)
        raster, result = session.raster, session.result
        if not (raster and result and session.result_request == request):
            raise InputError("Not saved: there is no result for these settings yet: run again")
        if request.combine:
            lost = save_combined(path, raster, result, options)
        else:
            lost = save_picture(path, raster, result.image, "deblur", options, request.path)
    session.join(1)
    return lost
