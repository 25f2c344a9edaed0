"""The OME-Zarr that deconv writes is valid, and says all that its source said."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image

from deconv.files.images import read_image, write_image
from deconv.files.raster import Raster

QUICK = "--kernel", "gaussian:1", "--method", "wiener"
WINDOW = {"min": 0, "max": 65535, "start": 200, "end": 3000}


def validated(name):
    return Image.from_zarr(zarr.open_group(name, mode="r")).attributes.model_dump(exclude_none=True)


def finest_moves(attributes):
    scale, translation = attributes["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    return scale["scale"], translation["translation"]


@pytest.fixture
def tile(rng):
    group = zarr.open_group("tile.zarr", mode="w", zarr_format=2)
    group.create_array(
        "0", data=rng.poisson(900, (2, 1, 40, 40)).astype("u2"), chunks=(1, 1, 20, 20)
    )
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    moves = [
        {"type": "scale", "scale": [1, 500, 100, 100]},
        {"type": "translation", "translation": [0, 7000, -1200, 3400]},
    ]
    datasets = [{"path": "0", "coordinateTransformations": moves}]
    group.attrs["multiscales"] = [{"name": "well B2", "axes": axes, "datasets": datasets}]
    group.attrs["omero"] = {
        "channels": [{"label": "DAPI", "color": "0000FF", "window": WINDOW}, {"label": "GFP"}]
    }
    return "tile.zarr"


@pytest.mark.parametrize("flags", [(), ("--max-megapixels", 0.001)])
def test_a_tile_keeps_its_place_name_and_colours(cli, tile, flags):
    cli("deblur", tile, *QUICK, *flags, "-o", "out.zarr")
    attributes = validated("out.zarr")
    np.testing.assert_allclose(finest_moves(attributes), [[1, 0.5, 0.1, 0.1], [0, 7, -1.2, 3.4]])
    first, second = attributes["omero"]["channels"]
    assert (first["color"], first["window"], second["label"]) == ("0000FF", WINDOW, "GFP")
    assert attributes["multiscales"][0]["name"] == "well B2"


@pytest.mark.parametrize("flags", [(), ("--max-megapixels", 0.001)])
def test_a_typed_voxel_size_is_saved(cli, tile, flags):
    cli("deblur", tile, *QUICK, *flags, "--voxel-size", "0.2,0.2", "-o", "out.zarr")
    np.testing.assert_allclose(finest_moves(validated("out.zarr"))[1], [0, 7, -2.4, 6.8])
    assert read_image(Path("out.zarr")).metadata.spacing.steps[1:] == (0.2, 0.2)


@pytest.mark.parametrize(
    ("axes", "shape"), [("YX", (9, 600)), ("YXS", (9, 9, 3)), ("ZTYX", (2, 3, 9, 9))]
)
def test_any_picture_gives_a_valid_store(rng, axes, shape):
    write_image(Path("out.zarr"), Raster(rng.uniform(size=shape).astype("f4"), axes))
    assert len(validated("out.zarr")["omero"]["channels"]) == (3 if "S" in axes else 1)


def test_the_channels_of_an_ome_tiff_keep_their_names_and_colours():
    channels = {"Name": ["DAPI", "Cy5"], "Color": [65535, -16711681]}
    tifffile.imwrite(
        "a.ome.tif", np.ones((2, 9, 9), "u2"), metadata={"axes": "CYX", "Channel": channels}
    )
    write_image(Path("out.zarr"), read_image(Path("a.ome.tif")))
    shown = [(x["label"], x["color"]) for x in validated("out.zarr")["omero"]["channels"]]
    assert shown == [("DAPI", "0000FF"), ("Cy5", "FF00FF")]
