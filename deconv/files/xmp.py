"""XMP, without the statements that a result makes untrue."""

import re

# Gain maps, depth maps, film clips and further XMP, all of which lie outside the packet.
_ELSEWHERE = (
    rb"(?:hdrgm|HDRGainMap|G?Container|GDepth|GImage|xmpNote|GCamera:(?:MotionPhoto|MicroVideo))"
)


def without_attachments(xmp: bytes | None) -> bytes | None:
    if not xmp:
        return None
    name = _ELSEWHERE + rb"[\w:]*"
    xmp = re.sub(rb"<(%s)\b[^>]*(?<!/)>.*?</\1>" % name, b"", xmp, flags=re.DOTALL)
    return re.sub(rb"<%s[^>]*/>|\s%s=(\"[^\"]*\"|'[^']*')" % (name, name), b"", xmp)


def without_thumbnails(xmp: bytes | None) -> bytes | None:
    return xmp and re.sub(rb"<(x[ma]p:Thumbnails)>.*?</\1>", b"", xmp, flags=re.DOTALL)


def upright(xmp: bytes | None) -> bytes | None:
    return xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)
