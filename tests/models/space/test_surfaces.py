"""Membranes and interfaces against geometry, through their matrices of rates."""

import math
import warnings

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from support import shapes
from support.shapes import decay_rates, generator, geometry

from thetasweep.models.errors import StudyError, StudyWarning
from thetasweep.models.expression.nodes import SiteArray
from thetasweep.models.model import Model
from thetasweep.models.space import mesh, surfaces, voronoi
from thetasweep.models.space.solids import Box, solid_of

either_way = pytest.mark.parametrize("image", [False, True], ids=["condition", "image"])


def ball(radius, *centre):
    squares = (f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))
    return f"{' + '.join(squares)} <= {radius}^2"


def area_of(space, name="skin"):
    return space.surface(name).area.sum()


@either_way
@pytest.mark.parametrize(
    ("make", "radius", "tries"),
    [(shapes.sphere, 10, 2), (shapes.circle, 10, 10), (shapes.rod, 5, 1), (shapes.torus, 4, 1)],
)
def test_areas_and_slowest_modes_are_those_of_the_true_shape(make, radius, tries, image):
    rng = np.random.default_rng(1)
    for _ in range(tries):
        area, interface, mode = make(radius, rng).errors(image)
        assert max(abs(area), abs(interface)) < (0.02 if image else 0.004)
        assert abs(mode) < (0.05 if image else 0.01)


@either_way
@pytest.mark.parametrize("centre", [14, 14.5])
@pytest.mark.parametrize("axes", [2, 3])
def test_a_ball_in_line_with_the_sites_is_no_special_case(axes, centre, image):
    area = 4 * math.pi * 100 if axes == 3 else 20 * math.pi
    shape = shapes.Shape((30,) * axes, ball(10, *[centre] * axes), area, [(axes - 1) / 100] * axes)
    assert (np.abs(shape.errors(image)) < [0.02, 0.02, 0.05]).all()


@pytest.mark.parametrize(("radius", "image", "bound"), [(2, False, 0.04), (4, True, 0.07)])
def test_small_spheres(radius, image, bound):
    rng = np.random.default_rng(2)
    assert np.abs([shapes.sphere(radius, rng).errors(image) for _ in range(4)]).max() < bound


@either_way
def test_a_sphere_has_its_higher_modes_and_rests_uniform_by_true_area(image):
    centre, radius, spacing = np.array([1.33, 1.41, 1.37]), 1.0, 0.1
    space = geometry((28,) * 3, ball(radius, *centre), image, spacing=spacing)
    surface = space.surface("skin")
    degrees = np.repeat(range(4), [1, 3, 5, 7])
    assert decay_rates(surface, 16) == pytest.approx(degrees * (degrees + 1), rel=0.03, abs=1e-8)

    rates, sites = generator(surface)
    area = surface.area.flat[sites]
    assert np.abs(area @ rates).max() < 1e-12
    assert -rates.diagonal().min() * spacing**2 < 6
    # On a sphere, the height along any direction is uniform.
    outward = np.column_stack(np.unravel_index(sites, surface.area.shape)) * spacing - centre
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    for direction in np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1]]):
        height = outward @ direction / np.linalg.norm(direction)
        moments = [np.average(height**k, weights=area) for k in (1, 2, 4, 8)]
        assert moments == pytest.approx([0, 1 / 3, 1 / 5, 1 / 9], abs=0.003)


@either_way
@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 1, 0), (1, 1, 1), (1, 2, 3), (1, 4, 1)])
def test_planes_at_any_tilt_diffuse_alike_in_all_directions(normal, image):
    """A slab that winds round a periodic box has two flat sheets, each a skewed torus."""
    n, (a, b, c) = 24, normal
    condition = f"({a} * x + {b} * y + {c} * z + 0.3) % {n} < {n / 2}"
    surface = geometry((n,) * 3, condition, image, "periodic").surface("skin")
    periods = n * np.array([[-b, 1, 0], [-c, 0, 1]])
    waves = np.indices((9, 9)).reshape(2, -1).T - 4
    rates = 4 * math.pi**2 * np.sum(waves @ np.linalg.inv(periods @ periods.T) * waves, axis=1)
    assert surface.pieces == 2
    assert surface.area.sum() == pytest.approx(2 * n * n * math.hypot(*normal), rel=0.01)
    assert decay_rates(surface, 10)[2:] == pytest.approx(
        np.repeat(np.sort(rates)[1:5], 2), rel=0.02
    )


def test_a_flat_membrane_is_the_plain_lattice_and_ends_at_closed_edges():
    space = geometry((5, 6, 7), "z < 1.1", spacing=0.5)
    surface = space.surface("skin")
    assert surface.area == pytest.approx(np.broadcast_to(0.25 * (np.arange(7) == 2), (5, 6, 7)))
    assert surface.edges.weights == pytest.approx(np.full((2, 4 * 6 + 5 * 5), 4))
    assert space.faces("body", "outside")[2].sum() == pytest.approx(30 * 0.25)


@pytest.mark.parametrize(("image", "bound"), [(False, 0.02), (True, 0.07)])
def test_a_box_loses_little_at_its_edges(image, bound):
    area, *_ = shapes.cube(20, np.random.default_rng(3)).errors(image)
    assert -bound < area <= 0


@either_way
def test_a_shell_has_two_sheets_that_stay_apart(image):
    condition = f"{ball(10, 13.2, 13.6, 13.9)} and not {ball(7.5, 13.2, 13.6, 13.9)}"
    surface = geometry((28,) * 3, condition, image).surface("skin")
    assert surface.pieces == 2
    assert surface.area.sum() == pytest.approx(4 * math.pi * (100 + 7.5**2), rel=0.02)
    assert decay_rates(surface, 8)[2:] == pytest.approx([2 / 100] * 3 + [2 / 7.5**2] * 3, rel=0.05)


@either_way
@pytest.mark.parametrize(("apart", "pieces"), [(12.4, 2), (10, 1)])
def test_two_cells_share_a_membrane_only_if_their_sites_touch(apart, pieces, image):
    condition = f"{ball(6, 15 - apart / 2, 9, 9)} or {ball(6, 15 + apart / 2, 9, 9)}"
    space = geometry((31, 19, 19), condition, image)
    assert ndimage.label(space.sites("body"))[1] == space.surface("skin").pieces == pieces
    hidden = 2 * math.pi * 6 * max(6 - apart / 2, 0)
    assert area_of(space) == pytest.approx(2 * (4 * math.pi * 36 - hidden), rel=0.03)


def test_parts_one_site_thick_keep_a_membrane():
    dot, line = np.pad(np.ones((1, 1, 1)), 4), np.pad(np.ones((1, 1, 20)), 4)
    assert math.pi < area_of(geometry(dot.shape, dot)) < 6  # a ball and a cube of that width
    surface = geometry(line.shape, line).surface("skin")
    assert 20 * math.pi < surface.area.sum() < 82
    assert decay_rates(surface, 2)[1] == pytest.approx((math.pi / 20) ** 2, rel=0.1)


def test_in_one_dimension_each_end_has_an_area_of_one():
    space = geometry((12,), "x > 0.25 and x < 0.85", spacing=0.1)
    surface = space.surface("skin")
    assert surface.area.tolist() == [0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0]
    assert (surface.pieces, surface.edges.ends.shape) == (2, (2, 0))
    assert space.faces("body", "outside").tolist() == [[0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0]]


def test_a_body_may_lie_across_periodic_edges():
    pixels = geometry((16,) * 3, ball(5, 7.3, 7.6, 8)).sites("body")
    whole, split = (
        geometry(pixels.shape, np.roll(pixels, shift, (0, 1, 2)), boundary="periodic")
        for shift in (0, 7)
    )
    assert split.surface("skin").pieces == 1
    for measure in (lambda g: g.surface("skin").area, lambda g: g.faces("body", "outside")):
        assert measure(split) == pytest.approx(np.roll(measure(whole), 7, (-3, -2, -1)), abs=1e-5)
    rates = [decay_rates(space.surface("skin"), 9)[1:] for space in (whole, split)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-5)


def test_images_and_conditions_mix():
    shape, centre = (28,) * 3, (13.4, 13.7, 13.1)
    labels = sum(geometry(shape, ball(r, *centre)).sites("body").astype(int) for r in (10, 5))
    space = geometry(
        shape,
        "nucleus or cytosol",
        nucleus={"image": labels, "label": 2},
        cytosol={"image": labels, "label": 1},
        half="body and x < 13.4",
        rest="body and not half",
        hollow=f"{ball(10, *centre)} and not nucleus",
        cap={"surface": "half"},
        both={"surface": "hollow"},
    )
    disc = 100 * math.pi
    assert space.surface("skin").pieces == 1
    assert area_of(space) == pytest.approx(4 * disc, rel=0.01)
    assert area_of(space, "cap") == pytest.approx(3 * disc, rel=0.02)
    assert area_of(space, "both") == pytest.approx(5 * disc, rel=0.01)
    assert space.faces("nucleus", "cytosol").sum() == pytest.approx(disc, rel=0.02)
    assert space.faces("half", "rest").sum() == pytest.approx(disc, rel=0.03)
    assert not space.faces("nucleus", "outside").any()


def test_indices_are_read_as_an_image():
    by_index = geometry((16, 16), "(ix - 7.2)^2 + (iy - 8)^2 <= 30")
    pictured = geometry((16, 16), "(x - 7.2)^2 + (y - 8)^2 <= 30", image=True)
    assert np.array_equal(by_index.surface("skin").area, pictured.surface("skin").area)


def test_a_face_has_the_area_of_its_shadow_on_the_interface():
    space = geometry((20, 20), "(x + 2 * y + 0.3) % 20 < 10", boundary="periodic")
    for axis, faces in enumerate(space.faces("outside", "body")):
        crosses = space.sites("body") != np.roll(space.sites("body"), -1, axis)
        assert not faces[~crosses].any()
        assert faces[crosses] == pytest.approx((axis + 1) / math.sqrt(5), rel=0.25)


@pytest.mark.parametrize("seed", range(20))
def test_any_mask_gives_a_sound_membrane(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(3, 11, rng.integers(2, 4)).tolist())
    boundary = rng.choice(["closed", "periodic"], len(shape)).tolist()
    noise = ndimage.gaussian_filter(rng.normal(size=shape), rng.choice([0, 0.7, 1.5]), mode="wrap")
    pixels = noise > np.median(noise)
    space = geometry(shape, pixels, boundary=boundary)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", StudyWarning)
        surface = space.surface("skin")
    rates, sites = generator(surface)
    assert not (space.sites("skin") & ~pixels).any()
    assert (surface.edges.weights > 0).all() and (np.diff(surface.edges.ends, axis=0) > 0).all()
    assert -rates.diagonal().min() <= surfaces.FASTEST * 1.000001
    assert np.abs(surface.area.flat[sites] @ rates).max() < 1e-12
    assert surface.area.sum() == pytest.approx(space.faces("body", "outside").sum(), rel=0.03)

    # No area is lost, and no sheet falls apart.
    box = Box(shape, 1.0, tuple(b == "periodic" for b in boundary), {})
    triangles = mesh.triangulate(pixels, solid_of(SiteArray(pixels), box), box)
    sides = triangles.sides
    joined = sparse.coo_array((np.ones(sides.size), (sides.ravel(), np.roll(sides, 1, 1).ravel())))
    assert surface.area.sum() == pytest.approx(triangles.areas.sum(), rel=1e-6)
    assert surface.pieces <= connected_components(joined)[0]


def test_a_triangle_is_cut_as_dense_samples_would_be():
    rng = np.random.default_rng(4)
    points = rng.random((5, 20, 2))
    corners = np.array([[0, 0], [1, 0], [0, 1]])
    shares, _ = voronoi.cut(((points - corners[:, None, None]) ** 2).sum(axis=-1))
    grid = (np.indices((150, 150)).reshape(2, -1).T + 0.4) / 150
    grid = grid[grid.sum(axis=1) < 1]
    nearest = ((points - grid[:, None, None]) ** 2).sum(axis=-1).argmin(axis=1)
    assert shares == pytest.approx(np.array([(nearest == k).mean(0) for k in range(5)]), abs=0.01)


def test_the_last_bits_of_a_condition_do_not_reach_the_result():
    """At this radius the surface passes through many of the points that are tried."""
    found = [
        geometry((16,) * 3, f"sqrt((x - 7)^2 + (y - 7)^2 + (z - 8)^2) * {nudge} <= 5.5")
        for nudge in (1 - 4e-16, 1 + 4e-16)
    ]
    one, other = (space.surface("skin") for space in found)
    assert np.array_equal(one.area, other.area)
    assert np.array_equal(one.edges.ends, other.edges.ends)
    assert np.array_equal(one.edges.weights, other.edges.weights)


def test_a_region_needs_a_surface_to_have_one():
    with pytest.raises(StudyError, match=r"regions\.skin: 'body' fills the lattice"):
        geometry((4, 4), "x >= 0").surface("skin")
    with pytest.raises(StudyError, match="too thin"):
        geometry((4, 4), "x == 2 and y == 2").surface("skin")
    with pytest.raises(StudyError, match="'skin' is a surface itself"):
        geometry((4, 4), "x < 2", twice={"surface": "skin"}).surface("twice")
    with pytest.raises(StudyError, match="overlap"):
        Model(
            ["A"],
            lattice={"shape": (4, 4)},
            regions={"body": "x < 2", "corner": "x + y < 2"},
            transport={"species": "A", "between": ["body", "corner"], "permeability": 1},
        )


def test_a_surface_that_the_edge_cuts_by_accident_draws_a_warning():
    with pytest.warns(StudyWarning, match="'body' is cut by the lattice's edge"):
        geometry((12, 12), ball(5, 3, 6), image=True).surface("skin")
    with pytest.warns(StudyWarning, match="leave at least one site around"):
        geometry((10, 10), ball(5, 4.5, 4.5)).surface("skin")
    with warnings.catch_warnings(action="error"):
        geometry((12, 14), ball(5, 3, 6)).surface("skin")
        geometry((12, 12, 1), f"not {ball(4, 6, 6)}", image=True).surface("skin")


def test_too_large_a_surface_is_refused():
    noise = np.random.default_rng(5).random((100,) * 3) < 0.5
    with pytest.raises(StudyError, match=r"faces of sites .* the limit is 1,048,576"):
        geometry(noise.shape, noise).surface("skin")
