import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BPoly, CubicHermiteSpline
from scipy.sparse import vstack
from scipy.sparse.linalg import spsolve

import oximal as ox
from oximal.discretization import Mesh, SplineSpace, bernstein, gauss

SEEDS = st.integers(0, 10_000)
FINE = np.linspace(0, 1, 50)


def random_mesh(random, breaks=True):
    count = random.integers(1, 9)
    return Mesh(np.cumsum(10 ** random.uniform(-2, 1, count + 1)), (random.uniform(size=count + 1) < 0.3) & breaks)


@given(SEEDS)
def test_operators_agree_with_scipys_hermite_spline(seed):
    random = np.random.default_rng(seed)
    mesh = random_mesh(random, breaks=False)
    values, slopes = random.normal(size=(2, len(mesh) + 1))
    space, spline = SplineSpace(mesh), CubicHermiteSpline(mesh.nodes, values, slopes)
    unknowns = space.unknowns(bernstein.from_hermite(values, slopes, mesh.widths))
    assert space.size == 2 * len(mesh) + 2
    assert space.E() @ unknowns == pytest.approx(spline(mesh.points()), abs=1e-9)
    assert space.D() @ unknowns == pytest.approx(spline(mesh.points(), 1), abs=1e-7)


@given(SEEDS)
def test_a_spline_is_smooth_except_at_breaks(seed):
    random = np.random.default_rng(seed)
    space = SplineSpace(mesh := random_mesh(random))
    unknowns = random.normal(size=space.size)
    for operator in (space.E, space.D):
        jumps = (operator([0]) @ unknowns)[1:] - (operator([1]) @ unknowns)[:-1]
        assert list(np.abs(jumps) > 1e-9) == list(mesh.breaks[1:-1])


@given(SEEDS, st.sampled_from([(3, "smooth"), (3, "continuous"), (2, "broken"), (1, "continuous"), (0, "broken")]))
def test_bounded_unknowns_keep_a_varying_limit_everywhere(seed, kind):
    random = np.random.default_rng(seed)
    space = SplineSpace(random_mesh(random), *kind)
    limit = random.normal(size=space.size)
    lower, upper = space.bounds(-5.0, space.bernstein(limit))
    unknowns = np.clip(10 * random.normal(size=space.size), lower, upper)
    assert (space.E(FINE) @ unknowns <= space.E(FINE) @ limit + 1e-12).all()
    assert (space.E(FINE) @ unknowns >= -5 - 1e-12).all()
    assert upper == pytest.approx(limit)  # and no tighter than it has to be


@given(SEEDS, st.sampled_from([(3, "smooth"), (3, "continuous"), (2, "broken")]))
def test_many_splines_at_once_give_what_each_gives_alone(seed, kind):
    random = np.random.default_rng(seed)
    space = SplineSpace(random_mesh(random), *kind)
    unknowns, limits = random.normal(size=(3, space.size)), random.normal(size=(3, *space.index.shape))
    assert space.unknowns(space.bernstein(unknowns)) == pytest.approx(unknowns)
    for k in range(3):
        assert space.bernstein(unknowns)[k] == pytest.approx(space.bernstein(unknowns[k]))
        assert space.bounds(upper=limits)[1][k] == pytest.approx(space.bounds(upper=limits[k])[1])
    if kind[1] != "smooth":  # a limit that jumps at a node holds on both its sides
        assert (space.bernstein(space.bounds(upper=limits)[1]) <= limits).all()


@given(SEEDS)
def test_products_and_slopes_have_the_right_coefficients(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 4))

    def curve(coefficients):
        return BPoly(coefficients[:, None], [0, 1])

    assert curve(bernstein.product(a, b))(FINE) == pytest.approx(curve(a)(FINE) * curve(b)(FINE))
    assert curve(bernstein.derivative(a))(FINE) == pytest.approx(curve(a)(FINE, 1))
    assert curve(a)(FINE[[0, 9, 30, 49]]) @ bernstein.from_values(FINE[[0, 9, 30, 49]]) == pytest.approx(a)


def test_two_gauss_points_integrate_a_cubic_and_four_its_square():
    mesh = Mesh([0, 0.3, 2])
    assert mesh.weights() @ mesh.points() ** 3 == pytest.approx(2**4 / 4, rel=1e-14)
    assert mesh.weights() @ mesh.points() ** 6 != pytest.approx(2**7 / 7, rel=1e-3)
    assert mesh.weights(4) @ mesh.points(gauss(4)[0]) ** 6 == pytest.approx(2**7 / 7, rel=1e-14)


def test_the_operators_alone_solve_a_differential_equation_to_fourth_order():
    errors = []
    for count in (8, 16, 32):
        space = SplineSpace(Mesh(np.linspace(0, 2, count + 1)))
        matrix = vstack([space.D() + space.E(), (space.D([1]) + space.E([1]))[[-1]], space.E([0])[[0]]])
        unknowns = spsolve(matrix.tocsc(), np.r_[np.zeros(2 * count + 1), 1.0])
        errors.append(np.abs(space.E([1]) @ unknowns - np.exp(-space.mesh.nodes[1:])).max())
    assert np.log2(errors[1] / errors[2]) == pytest.approx(4, abs=0.1)
    assert errors[2] < 1e-7


@pytest.mark.parametrize("nodes", [[0], [0, 0], [0, 2, 1], [0, np.nan]])
def test_bad_meshes_are_refused(nodes):
    with pytest.raises(ox.ModelError):
        Mesh(nodes)
