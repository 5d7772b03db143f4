"""Regions as people give them, and label images as programs save them."""

import json
import pickle
import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support.shapes import geometry

from thetasweep.models.errors import StudyError
from thetasweep.models.forms.stored import to_plain
from thetasweep.models.model import Model
from thetasweep.models.space.geometry import Geometry
from thetasweep.models.space.regions import ImageRegion, SurfaceOf, to_region

STACK = np.random.default_rng(0).integers(0, 4, (5, 6, 7), dtype=np.uint8)
FLAT = STACK[0]


def with_pillow(pixels, mode=None, **options):
    pages = [Image.fromarray(page) for page in pixels.reshape(-1, *FLAT.shape)]
    first, *rest = (page.convert(mode) if mode else page for page in pages)
    return lambda path: first.save(path, save_all=bool(rest), append_images=rest, **options)


def with_tifffile(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def page_by_page(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


def with_palette(path):
    image = Image.fromarray(FLAT)
    image.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(path)


def deep_rgb(path):
    path.write_bytes(imagecodecs.png_encode(np.dstack([FLAT.astype(np.uint16) * 300] * 3)))


SAVED = {
    **{
        f"{kind}.tif": (with_tifffile(STACK.astype(kind)), STACK)
        for kind in ("uint8", "uint16", "uint32", "int64", "float32")
    },
    **{
        f"{kind}.tif": (with_tifffile(STACK.astype("u2"), compression=kind), STACK)
        for kind in ("lzw", "zlib", "packbits", "zstd")
    },
    "big-endian.TIFF": (with_tifffile(STACK.astype("u2"), byteorder=">", bigtiff=True), STACK),
    "tiled.tif": (with_tifffile(STACK, tile=(16, 16), compression="lzw", predictor=True), STACK),
    "imagej.tif": (with_tifffile(STACK, imagej=True, metadata={"axes": "ZYX"}), STACK),
    "imagej-one-header.tif": (with_tifffile(STACK, imagej=True, truncate=True), STACK),
    "inverted.tif": (with_tifffile(STACK, photometric="miniswhite", compression="lzw"), STACK),
    "stack.ome.tif": (with_tifffile(STACK[None, :, None], metadata={"axes": "TZCYX"}), STACK),
    "three-pages.tif": (with_tifffile(STACK[:3], photometric="rgb", planarconfig=2), STACK[:3]),
    "appended.tif": (page_by_page, STACK),
    "pillow.tif": (with_pillow(STACK, compression="tiff_lzw"), STACK),
    "grey-as-rgb.tif": (with_pillow(STACK, "RGB"), STACK),
    "palette.tif": (with_palette, FLAT),
    "palette.png": (with_palette, FLAT),
    **{f"{mode}.png": (with_pillow(FLAT, mode), FLAT) for mode in ("L", "LA", "RGB", "RGBA")},
    "one-bit.png": (with_pillow(FLAT > 1), FLAT > 1),
    "deep.png": (with_pillow(FLAT.astype("u2") * 300), FLAT.astype(int) * 300),
    "deep-rgb.png": (deep_rgb, FLAT.astype(int) * 300),
    "misnamed.tif": (with_pillow(FLAT, format="png"), FLAT),
    "array.npy": (lambda path: np.save(path, np.asfortranarray(STACK)), STACK),
}


@pytest.mark.parametrize("name", SAVED)
def test_labels_read_the_same_however_they_were_saved(name, tmp_path):
    save, labels = SAVED[name]
    save(tmp_path / name)
    with warnings.catch_warnings(action="error"):
        region = to_region({"image": str(tmp_path / name), "label": 1 if labels.max() < 4 else 300})
    assert region == ImageRegion(labels, region.label)
    assert to_plain(region) == to_plain(ImageRegion(labels, region.label))


@pytest.mark.parametrize("name", [n for n in SAVED if not n.endswith("npy")])
def test_a_file_that_is_cut_short_is_refused_or_whole(name, tmp_path, capfd):
    save, labels = SAVED[name]
    save(path := tmp_path / name)
    data, refused = path.read_bytes(), 0
    for length in range(0, len(data), len(data) // 12):
        path.write_bytes(data[:length])
        try:
            assert np.array_equal(ImageRegion(path).image, labels), length
        except StudyError as error:
            assert name in str(error)
            refused += 1
    assert refused >= 4
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("print.tif", with_pillow(FLAT, "CMYK"), "save it as RGB"),
        ("moving.png", with_pillow(STACK), "an animation"),
        ("photo.jpg", with_pillow(FLAT), "JPEG, which blurs"),
        ("lossy.tif", with_tifffile(FLAT, compression="jpeg"), "JPEG compression"),
        ("notes.tif", lambda path: path.write_text("labels"), "not a TIFF or a PNG"),
        ("absent.tif", lambda path: None, "absent.tif: there is no such file"),
        ("folder.tif", lambda path: path.mkdir(), "a folder"),
        ("two.tif", with_tifffile(np.stack([STACK] * 2, 1), imagej=True), "Z = 5, C = 2, Y = 6"),
        ("holes.tif", with_tifffile(np.where(FLAT, 1, np.nan)), "NaN"),
        ("blank.png", with_pillow(0 * FLAT), "the region is empty"),
    ],
)
def test_what_is_not_a_label_image_is_refused(name, save, message, tmp_path):
    save(tmp_path / name)
    with pytest.raises(StudyError, match=message):
        ImageRegion(tmp_path / name)


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path):
    """Neither file holds its pixels, so decoding would give another error."""
    with_pillow(FLAT)(png := tmp_path / "huge.png")
    data = png.read_bytes()
    header = b"IHDR" + struct.pack(">II", 10**5, 10**5) + data[24:29]
    png.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    tifffile.imwrite(tiff := tmp_path / "huge.tif", FLAT, metadata=None, compression="zlib")
    with tifffile.TiffFile(tiff, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(10**5)
    for path in (png, tiff):
        with pytest.raises(StudyError, match="10,000,000,000 pixels, and the limit is 16,777,216"):
            ImageRegion(path)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.3}},
        {
            "ome": True,
            "metadata": {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1},
        },
    ],
)
def test_pixels_that_are_not_cubes_are_refused(options, tmp_path):
    tifffile.imwrite(tmp_path / "cell.tif", STACK, **options)
    with pytest.raises(StudyError, match=r"cell\.tif: its pixels measure 0.3 × 0.1 × 0.1"):
        ImageRegion(tmp_path / "cell.tif")


def test_labels_choose_the_sites():
    assert np.array_equal(ImageRegion(STACK).sites(STACK.shape), STACK > 0)
    assert np.array_equal(ImageRegion(STACK, 0).sites(STACK.shape), STACK == 0)
    assert np.array_equal(ImageRegion(STACK, [3, "2"]).sites(STACK.shape), STACK >= 2)
    assert ImageRegion(FLAT).sites((6, 7, 1)).shape == (6, 7, 1)
    with pytest.raises(StudyError, match=r"label: the image has no label 7; it has 0, 1, 2, 3$"):
        ImageRegion(STACK, [1, 7])
    with pytest.raises(StudyError, match=r"10, 11, \.\.\. up to 99 \(100 in all\)"):
        ImageRegion(np.arange(100), 200)


def test_an_image_of_another_shape_is_refused():
    with pytest.raises(StudyError, match=r"body: the image is 5 × 6 × 7, .* is 5 × 6 × 8$"):
        geometry((5, 6, 8), {"image": STACK}).sites("body")
    with pytest.raises(StudyError, match=r"shape = \[5, 6, 7\], or transpose"):
        geometry((7, 6, 5), {"image": STACK}).sites("body")


@pytest.mark.parametrize("region", [ImageRegion(STACK), ImageRegion(FLAT, [2, 1]), SurfaceOf("a")])
def test_a_region_survives_json_and_pickle(region):
    stored = to_region(json.loads(json.dumps(to_plain(region))))
    assert stored == region == pickle.loads(pickle.dumps(region))
    assert hash(stored) == hash(region)
    assert region != ImageRegion(STACK, 1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"imag": "a.tif"}, "did you mean 'image'"),
        ({"label": 2}, "give `image`"),
        ({"image": FLAT, "surface": "cell"}, "`surface` alone"),
        ({"surface": "x < 2"}, "cannot be a name"),
        ({"image": 3}, "expected a TIFF or PNG"),
        ({"image": FLAT, "label": []}, "at least one label"),
        ({"image": FLAT, "label": 1.5}, "whole number"),
        ("cell.tif", "write { image = 'cell.tif' }"),
        ("x > 99", "regions.body: the region is empty"),
        ("sqrt(x - 2)", "NaN"),
        ("z < 2", "unknown name 'z'"),
        ("x < sum(y)", "regions.body: cannot read a sum"),
        ("not skin", "in terms of itself"),
        ({"surface": "bdy"}, "did you mean 'body'"),
        (FLAT.T, r"its shape is \(7, 6\) and the lattice's is \(6, 7\)"),
    ],
)
def test_bad_regions_are_refused(value, message):
    regions = {"body": value, "skin": SurfaceOf("body")}
    with pytest.raises(StudyError, match=message):
        Model(["A"], lattice={"shape": FLAT.shape}, regions=regions)


def test_a_region_reads_as_one_or_zero_and_parameters_hide_built_in_names():
    regions = {"a": "3 * (x < y)", "b": "a == 1 and x > h", "ends": {"surface": "b"}}
    regions = {name: to_region(value) for name, value in regions.items()}
    space = Geometry((8,), 0.5, ["closed"], regions, {"y": 2.7})
    assert np.flatnonzero(space.sites("b")).tolist() == [2, 3, 4, 5]
    assert np.flatnonzero(space.sites("ends")).tolist() == [2, 5]
