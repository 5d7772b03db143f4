"""Pictures that look alike give one region, and a doubtful one is refused."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import thetasweep as ts

ROW, COLUMN = np.ogrid[:40, :60]
CELL = (ROW - 19) ** 2 + (COLUMN - 30) ** 2 / 2 < 200
NUCLEUS = (ROW - 19) ** 2 + (COLUMN - 30) ** 2 < 30
LABELS = CELL.astype("u1") + NUCLEUS
GREY = Image.fromarray(CELL.astype("u1") * 255)


def painted(*colours, labels=LABELS):
    return Image.fromarray(np.array(colours, "u1")[labels])


@pytest.fixture(params=["png", "tif"])
def sites(tmp_path, request):
    def read(image, **keys):
        image.save(path := tmp_path / f"cell.{request.param}")
        return ts.ImageRegion(path, **keys).sites(image.size[::-1])

    return read


@pytest.mark.parametrize(
    "image",
    [
        GREY.convert("1"),
        GREY.convert("RGB").quantize(2),
        painted((0, 0, 0), (255, 0, 0), (0, 0, 255)),
        painted((0, 0, 0), (255, 0, 0), (0, 0, 255)).quantize(3),
        painted((255, 255, 255, 0), (0, 0, 0, 255), (0, 0, 0, 255)),
        painted((255, 255, 255, 0), (0, 9, 0, 128), (200, 0, 0, 128)),
        painted((200, 0), (200, 255), (200, 255)),
    ],
    ids=["bits", "indexed", "colour", "indexed colour", "ink", "tint", "grey and alpha"],
)
def test_what_is_neither_black_nor_transparent_is_inside(sites, image):
    assert np.array_equal(sites(image), CELL)


def test_a_colour_or_an_index_chooses_pixels(sites):
    image = painted((255, 255, 255), (0, 128, 0), (255, 0, 0))
    for same in (image, image.quantize(3), image.convert("RGBA")):
        assert np.array_equal(sites(same, colour="#FF0000"), NUCLEUS)
        assert np.array_equal(sites(same, colour=["red", "green"]), CELL)
        with pytest.raises(ts.StudyError, match=r"white ground, so give `colour`; .* #008000"):
            sites(same)
    assert np.array_equal(ts.ImageRegion(np.asarray(image), colour="red").chosen, NUCLEUS)
    shuffled = Image.fromarray(LABELS).convert("RGB").quantize(3)
    assert np.array_equal(sites(shuffled, label=2), NUCLEUS)
    for keys, message in (
        ({"label": 2}, "in colour, so give `colour`"),
        ({"colour": "#fe0000"}, "has no #fe0000; its commonest colours are #ffffff, #008000"),
        ({"colour": "reed"}, "expected a colour"),
        ({"colour": ["red", "green", "white"]}, "the whole image"),
        ({"threshold": 255}, "is empty"),
        ({"label": 1, "threshold": 2}, "give `label`, or else"),
    ):
        with pytest.raises(ts.StudyError, match=message):
            sites(image, **keys)


def test_a_png_may_have_few_bits_or_one_transparent_value(tmp_path):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    for bits in (2, 4):
        rows = np.packbits(np.unpackbits(LABELS[..., None], 2)[..., -bits:].reshape(40, -1), 1)
        header = b"IHDR" + struct.pack(">IIBBBBB", 60, 40, bits, 0, 0, 0, 0)
        chunks = [header, b"IDAT" + zlib.compress(np.pad(rows, ((0, 0), (1, 0)))), b"IEND"]
        (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))
        assert np.array_equal(ts.ImageRegion(tmp_path / "a.png", 2).chosen, NUCLEUS)
    grey = Image.fromarray(np.where(CELL, 7, 200).astype("u1"))
    for mode, clear in (("L", 200), ("P", 200), ("RGB", (200, 200, 200))):
        grey.convert(mode).save(tmp_path / "a.png", transparency=clear)
        assert np.array_equal(ts.ImageRegion(tmp_path / "a.png").chosen, CELL)


def once_a_jpeg(image):
    image.save(file := io.BytesIO(), "JPEG", subsampling=0)
    return Image.open(file).copy()


@pytest.mark.parametrize("seed", range(4))
def test_a_soft_image_needs_a_threshold_and_then_gives_the_true_sites(sites, seed):
    random = np.random.default_rng(seed)
    row, column = np.ogrid[:320, :480]
    fine = np.hypot(row - 160, (column - 240) * random.uniform(0.7, 2)) < random.uniform(60, 140)
    share = fine.reshape(40, 8, 60, 8).mean(axis=(1, 3))
    true, grey = share > 0.5, Image.fromarray(np.floor(share * 255).astype("u1"))
    ink = Image.merge("LA", [Image.new("L", grey.size), grey])
    jpeg = once_a_jpeg(Image.fromarray(true.astype("u1") * 255))
    for image in (grey, grey.convert("RGB").quantize(), ink, jpeg):
        with pytest.raises(ts.StudyError, match=r"soft edges.* threshold = 127\.5"):
            sites(image)
        for threshold in (127.5, 0.5):
            assert np.array_equal(sites(image, threshold=threshold), true)
    with pytest.raises(ts.StudyError, match="threshold"):
        sites(grey, label=255)
    for ground in ("white", "black", "blue", (255, 0, 0, 0)):
        layers = (Image.new("RGBA", grey.size, colour) for colour in ("red", ground))
        blend = Image.composite(*layers, grey)
        with pytest.raises(ts.StudyError, match="threshold"):
            sites(blend, colour="red")
        assert np.array_equal(sites(blend, colour="red", threshold=0.5), true)


def test_probabilities_need_a_threshold_and_many_labels_do_not(tmp_path):
    for chances in (np.where(CELL, 0.99, 0.01), CELL * np.linspace(0.6, 1, 60)):
        tifffile.imwrite(tmp_path / "p.tif", chances.astype("f4"))
        with pytest.raises(ts.StudyError, match="threshold"):
            ts.ImageRegion(tmp_path / "p.tif")
        assert np.array_equal(ts.ImageRegion(tmp_path / "p.tif", threshold=0.5).chosen, CELL)
    wide = ndimage.gaussian_filter(np.pad(np.full((500, 500), 255.0), 400), 120).astype("u1")
    with pytest.raises(ts.StudyError, match="threshold"):
        ts.ImageRegion(wide)
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(300, 300)), 2) > 0.15
    labels, count = ndimage.label(blobs)
    assert count > 100 and np.array_equal(ts.ImageRegion(labels).chosen, blobs)


def test_an_imagej_stack_with_no_step_has_a_step_of_one(tmp_path):
    stack, options = np.stack([LABELS] * 5), {"imagej": True, "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "a.tif", stack, resolution=(4, 4), **options)
    with pytest.raises(ts.StudyError, match=r"measure 1 × 0\.25 × 0\.25"):
        ts.ImageRegion(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "a.tif", LABELS, imagej=True, resolution=(4, 4))
    assert np.array_equal(ts.ImageRegion(tmp_path / "a.tif").chosen, CELL)


def test_a_study_keeps_its_chosen_pixels(tmp_path):
    painted((0, 0, 0), (90, 90, 90), (255, 0, 0)).save(tmp_path / "a.png")
    (tmp_path / "a.toml").write_text(
        "lattice.shape = [40, 60]\nspecies.A = 1\nrun.times = 1\n[regions]\n"
        'cell = { image = "a.png", threshold = 50 }\nnucleus = { image = "a.png", color = "red" }'
    )
    study = ts.load(tmp_path / "a.toml")
    assert ts.load(study.to_toml()) == study == ts.load(study.to_dict())
    regions = ts.load(study, ["regions.cell.threshold=100"]).model.regions
    assert regions["cell"] == regions["nucleus"] != study.model.regions["cell"]
