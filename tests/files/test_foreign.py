"""Formats that are only read. The files are made here, as small as their readers allow."""

import json
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from deconv import InputError
from deconv.files.images import read_image

STACK = np.arange(2 * 5 * 24 * 26, dtype=np.uint16).reshape(2, 5, 24, 26)


def write_zarr(name, version=3):
    axes = [{"name": "c"}, *({"name": a, "unit": "nanometer"} for a in "zyx")]
    finest = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 300, 100, 100]}],
    }
    group = zarr.open_group(name, mode="w", zarr_format=version)
    about = {"multiscales": [{"axes": axes, "datasets": [finest]}]}
    group.attrs.update({"ome": about} if version == 3 else about)
    group.create_array("0", shape=STACK.shape, dtype=STACK.dtype)[:] = STACK


def write_lif(name, optics=None):
    """Two series, the second being twice the first."""
    plain = (
        'DataType="0" ChannelTag="0" NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0"'
    )
    plain += ' Resolution="16" Min="0" Max="65535" BitInc="0"'
    channels = "".join(
        f'<ChannelDescription {plain} BytesInc="{c * STACK[0].nbytes}"/>' for c in (0, 1)
    )
    sizes = zip((26, 24, 5), (1e-7, 1e-7, 3e-7), STACK.strides[:0:-1], strict=True)
    axes = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{(n - 1) * step}" BitInc="0" BytesInc="{stride}"/>'
        for axis, (n, step, stride) in enumerate(sizes, 1)
    )
    optics = optics or "".join(
        f'<WideFieldChannelInfo EmissionWavelength="{nm}"/>' for nm in (460, 520)
    )
    image = (
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{axes}"
        f'</Dimensions></ImageDescription><Setting NumericalAperture="1.2" RefractionIndex="1.33">'
        f"{optics}</Setting></Image></Data>"
    )
    elements = "".join(
        f'<Element Name="s{n}">{image}'
        f'<Memory Size="{STACK.nbytes}" MemoryBlockID="m{n}"/></Element>'
        for n in (1, 2)
    )
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{elements}</Children>'
        "</Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for n in (1, 2):
        content += struct.pack("<IIBQBI", 0x70, 18, 0x2A, STACK.nbytes, 0x2A, 2)
        content += f"m{n}".encode("utf-16-le") + (n * STACK).tobytes()
    Path(name).write_bytes(content)


def write_czi(name, compression=0, pack=bytes):
    def segment(kind, body):
        return struct.pack("<16sqq", kind, len(body), len(body)) + body

    steps = "".join(
        f'<Distance Id="{a}"><Value>{m}</Value></Distance>'
        for a, m in zip("ZYX", (3e-7, 1e-7, 1e-7), strict=True)
    )
    channels = "".join(
        f"<Channel><EmissionWavelength>{nm}</EmissionWavelength></Channel>" for nm in (460, 520)
    )
    xml = (
        f"<ImageDocument><Scaling>{steps}</Scaling><Information><Image><Dimensions><Channels>"
        f"{channels}</Channels></Dimensions><ObjectiveSettings><ObjectiveRef Id='b'/>"
        "</ObjectiveSettings></Image><Instrument><Objectives><Objective Id='a'><LensNA>0.3</LensNA>"
        "</Objective><Objective Id='b'><LensNA>1.2</LensNA></Objective>"
        "</Objectives></Instrument></Information></ImageDocument>"
    ).encode()
    first = 32 + 512
    body, entries = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), []
    for c, z in np.ndindex(2, 5):
        places = (b"X", 0, 26), (b"Y", 0, 24), (b"Z", z, 1), (b"C", c, 1)
        entry = struct.pack("<2siqii6xi", b"DV", 1, first + len(body), 0, compression, len(places))
        entry += b"".join(struct.pack("<4siifi", axis, at, n, 0, n) for axis, at, n in places)
        packed = pack(STACK[c, z].tobytes())
        head = (struct.pack("<iiq", 0, 0, len(packed)) + entry).ljust(256, b"\0")
        body += segment(b"ZISRAWSUBBLOCK", head + packed)
        entries.append(entry)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, first + len(body), first, 0, 0).ljust(512, b"\0")
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    Path(name).write_bytes(segment(b"ZISRAWFILE", header) + body + directory)


def write_dng(name, top=3000, orientation=1):
    sensor = np.tile(np.linspace(200, top, 64).astype(np.uint16), (48, 1))
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(name) as dng:
        about = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "Model")]
        about += [(274, "H", 1, orientation)]
        dng.write(
            np.zeros((6, 8, 3), np.uint8), subfiletype=1, subifds=1, metadata=None, extratags=about
        )
        dng.write(sensor, photometric=32803, subfiletype=0, metadata=None, extratags=pattern)


WRITERS = {"a.zarr": write_zarr, "a.lif": write_lif, "a.czi": write_czi, "a.dng": write_dng}


@pytest.mark.parametrize("name", ["a.zarr", "a.lif", "a.czi"])
def test_a_microscopes_file_is_restored_from_its_own_optics_into_ome(cli, name):
    WRITERS[name](name)
    raster = read_image(Path(name))
    assert raster.axes == "CZYX" and np.array_equal(raster.pixels, STACK)
    if name == "a.zarr":
        assert (
            "numerical aperture or emission"
            in cli("deblur", name, "--kernel", "widefield", code=2).err
        )
    optics = "widefield:1.2,520" if name == "a.zarr" else "widefield"
    cli("deblur", name, "--kernel", optics, "--iterations", 1, "--save-kernel", "k.npz")
    result = read_image(Path("a_deblurred.ome.tif"))
    assert result.axes == "CZYX" and result.metadata.spacing.steps == pytest.approx((0.3, 0.1, 0.1))
    if name != "a.zarr":
        assert [(o.aperture, o.emission) for o in result.metadata.optics] == [
            (1.2, 460),
            (1.2, 520),
        ]
        blue, green = np.load("k.npz")["kernels"][0, 0]
        assert blue.max() > green.max()


def test_nd2_positions_are_series(monkeypatch):
    """No program but Nikon's writes ND2, so this stands in for the library."""
    lens = SimpleNamespace(
        objectiveNumericalAperture=0.95,
        immersionRefractiveIndex=1.0,
        objectiveMagnification=60,
        pinholeDiameterUm=40.45,
    )
    light = SimpleNamespace(name="GFP", emissionLambdaNm=525, excitationLambdaNm=None)
    channel = SimpleNamespace(
        microscope=lens, channel=light, volume=SimpleNamespace(axesCalibrated=(1, 1, 0))
    )

    class File:
        sizes, experiment = {"P": 2, "Z": 5, "Y": 24, "X": 26}, ()
        metadata = SimpleNamespace(channels=[channel])
        __init__ = __exit__ = lambda *_: None
        __enter__ = lambda self: self  # noqa: E731
        asarray = staticmethod(lambda position: STACK[[position]])
        voxel_size = staticmethod(lambda: (0.1, 0.2, 1.0))

    monkeypatch.setitem(sys.modules, "nd2", SimpleNamespace(ND2File=File))
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(40))
    raster = read_image(Path("a.nd2"), series=1)
    assert raster.axes == "ZYX" and np.array_equal(raster.pixels, STACK[1])
    assert raster.metadata.spacing.steps == (None, 0.2, 0.1)
    optics = raster.metadata.optics[0]
    assert (optics.emission, optics.pinhole) == (525, pytest.approx(1, abs=0.01))
    File.sizes = {"Y": 24, "X": 26, "S": 3}
    File.asarray = staticmethod(lambda _: np.dstack(STACK[0, :3]))
    raster = read_image(Path("a.nd2"))
    assert np.array_equal(raster.pixels[..., 0], STACK[0, 2])
    assert raster.metadata.optics[0].emission is None


def test_a_raw_file_is_developed_and_restored_in_linear_light(cli):
    write_dng("a.dng")
    facts = json.loads(cli("deblur", "a.dng", "--kernel", "disc:1", "--json").out)
    image = tifffile.imread(facts["output"])
    assert (image.shape, image.dtype, facts["settings"]["tone_curve"]) == (
        (48, 64, 3),
        np.uint16,
        "sRGB",
    )
    assert facts["output"] == "a_deblurred.tif" and image[:, 55].mean() > 1.5 * image[:, 8].mean()


def test_a_batch_does_every_series_and_names_what_it_passes_over(cli):
    Path("in").mkdir()
    write_lif("in/a.lif")
    write_zarr("in/b.zarr")
    Path("in/notes.docx").write_text("words")
    output = cli("batch", "in", "out", "--denoise", "--prior", "tv", "--jobs", 1)
    assert "3 done" in output.out and "1 passed over" in output.out and "notes.docx" in output.err
    first, second = (tifffile.imread(f"out/a.lif{end}.ome.tif") for end in ("", "_series1"))
    assert (
        second.mean() == pytest.approx(2 * first.mean(), rel=0.01)
        and Path("out/b.zarr.ome.tif").exists()
    )
    assert "no series 2" in cli("denoise", "in/a.lif", "--series", 2, code=2).err


@pytest.mark.parametrize("suffix", ["gif", "pgm", "jp2", "avif"])
def test_common_formats_are_read_and_give_png(cli, suffix):
    ramp = np.tile(np.arange(0, 240, 8, np.uint8), (20, 1))
    Image.fromarray(ramp).save(f"a.{suffix}")
    cli("denoise", f"a.{suffix}", "--sigma", 0, "--prior", "tv")
    assert abs(np.array(Image.open("a_denoised.png").convert("L")) - ramp.astype(int)).max() <= 4
    with pytest.raises(InputError, match="--max-megapixels"):
        read_image(Path(f"a.{suffix}"), 1e-4)


def test_deep_colour_is_not_cut_to_eight_bits(rng):
    deep = rng.integers(0, 65535, (6, 7, 3), np.uint16)
    Path("a.ppm").write_bytes(b"P6\n# note\n7 6\n65535\n" + deep.astype(">u2").tobytes())
    Path("a.pgm").write_bytes(b"P5 7 6 65535\n" + deep[..., 0].astype(">u2").tobytes())
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep))
    for name in ("a.ppm", "a.jp2", "a.pgm"):
        assert np.array_equal(
            read_image(Path(name)).pixels, deep[..., 0] if name == "a.pgm" else deep
        )


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.zarr", "zarr", "microscopy"),
        ("a.lif", "liffile", "microscopy"),
        ("a.czi", "czifile", "microscopy"),
        ("a.dng", "rawpy", "raw"),
    ],
)
def test_the_size_limit_and_a_missing_extra(monkeypatch, name, module, extra):
    WRITERS[name](name)
    with pytest.raises(InputError, match="--max-megapixels"):
        read_image(Path(name), 1e-4)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"deconv-imaging\[{extra}\]"):
        read_image(Path(name))


def test_a_batch_ends_without_a_word_from_the_readers_libraries():
    Path("in").mkdir()
    write_zarr("in/a.zarr", version=2)  # whose compressor, Blosc, makes a lock
    command = "-m deconv batch in out --kernel disc:1 --method wiener"
    run = subprocess.run([sys.executable, *command.split()], capture_output=True, check=True)
    assert not run.stderr
