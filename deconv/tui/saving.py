"""What the terminal UI writes. Each function returns a message for the person."""

from dataclasses import replace
from pathlib import Path

from deconv.errors import InputError
from deconv.tui.session import Session


def save_kernel(session: Session, path: Path) -> str:
    from deconv.files.disk import check_outputs
    from deconv.jobs.kernels import save_blur

    check_outputs([path], session.request.inputs)
    finished = session.kernel_key is not None
    return "; ".join(
        [f"Saved {path}", *save_blur(path, session.blur if finished else session.kernel)]
    )


def save_result(session: Session, path: Path) -> str:
    """Waits for the whole picture, if only the view is restored so far."""
    from deconv.files.disk import check_outputs
    from deconv.jobs.outputs import check_output, save_picture

    request = session.request
    check_outputs([path], request.inputs)
    if session.raster:
        check_output(path, session.raster, request.options)
    while session.busy and (session.result is None or session.result_request != request):
        session.message = f"Saving {path} as soon as the whole picture is restored…"
        session.join(0.2)
    if not (session.raster and session.result and session.result_request == request):
        raise InputError("Not saved: there is no result for these settings yet; r runs again")
    lost = save_picture(path, session.raster, session.result.image, "deblur", request.options)
    session.join(1)
    return "; ".join([f"Saved {path}", *lost])


def apply_to_folder(session: Session, target: Path) -> None:
    """Deblur the picture's folder with its kernel, which is kept beside the results."""
    import hashlib

    from deconv.batch.ledger import STATE_FOLDER
    from deconv.batch.plan import plan
    from deconv.batch.run import run_batch
    from deconv.jobs.kernels import save_blur
    from deconv.progress import Progress

    request = session.request
    plan(request.path.parent, target, None, request.options)
    options = request.options.without_search()
    if session.blur and not options.kernel:
        name = hashlib.sha256(session.blur.kernels.numpy().tobytes()).hexdigest()[:12]
        save_blur(stored := target / STATE_FOLDER / f"kernel-{name}.npz", session.blur)
        options = replace(options, kernel=(str(stored),))

    def listen(progress: Progress) -> bool:
        session.message = f"Folder: {progress.stage}"
        return session.listen(replace(progress, stage="applying to the folder"))

    summary = run_batch(request.path.parent, target, "deblur", options, callback=listen)
    session.message = f"{summary}; " + (summary.report_error or f"see {target / 'report.html'}")
