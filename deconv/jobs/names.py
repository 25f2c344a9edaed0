"""What outputs are called if they are given no name."""

from pathlib import Path

_ENDINGS = {"deblur": "deblurred", "denoise": "denoised", "blur": "blurred"}


def default_output(source: Path, job: str, suffix: str) -> Path:
    """A name in the current folder, after the input's."""
    from deconv.files.formats import suffix_of

    return Path(f"{source.name.removesuffix(suffix_of(source))}_{_ENDINGS.get(job, job)}{suffix}")
