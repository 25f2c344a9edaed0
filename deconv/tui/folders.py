"""Applying the terminal UI's kernel to a whole folder."""

from dataclasses import replace
from pathlib import Path

from deconv.jobs.session import Session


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
    # Layers and a marked part belong to one picture.
    options = request.options.without_search().without(["only"])
    if session.blur and not options.kernel:
        name = hashlib.sha256(session.blur.kernels.numpy().tobytes()).hexdigest()[:12]
        save_blur(
            stored := target / STATE_FOLDER / f"kernel-{name}.npz",
            replace(session.blur, layers=None),
        )
        options = replace(options, kernel=(str(stored),))

    def listen(progress: Progress) -> bool:
        session.message = f"Folder: {progress.stage}"
        return session.listen(replace(progress, stage="applying to the folder"))

    summary = run_batch(request.path.parent, target, "deblur", options, callback=listen)
    session.message = f"{summary}; " + (summary.report_error or f"see {target / 'report.html'}")
