"""What the caller has said about the blur."""

from dataclasses import dataclass

from deconv.imaging.blur.blur import Blur
from deconv.options import Options, Region


@dataclass(frozen=True, kw_only=True)
class Hints:
    """As the options of the same names. `size` is the kernel's longest side."""

    size: int | None = None
    grid: tuple[int, int] | None = None
    region: Region | None = None
    is_marked: bool = False
    refocus: bool = False
    quick: bool = False
    insist: bool = False

    @classmethod
    def of(cls, options: Options, size: int | None) -> "Hints":
        return cls(
            size=size,
            grid=options.grid,
            region=options.region,
            is_marked=options.only is not None,
            refocus=options.refocus,
            quick=options.quick,
            insist=bool(options.force or options.candidate),
        )

    @property
    def name_a_part(self) -> bool:
        return self.is_marked or self.region is not None

    @property
    def want_layers(self) -> bool:
        return self.name_a_part or self.refocus

    @property
    def want_a_field(self) -> bool:
        return self.grid not in (None, (1, 1))

    @property
    def say_it_is_blurry(self) -> bool:
        return self.insist or self.want_layers or self.want_a_field or self.size is not None

    def ask_for(self, blur: Blur) -> bool:
        return self.want_layers if blur.is_layered else self.want_a_field and blur.grid != (1, 1)
