import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from saekit.methods.census.laws import NORMAL, Parametric, Pool
from saekit.methods.nested.transforms import Transform

TRANSFORMS = [
    Transform(),
    Transform("log"),
    Transform("log", shift=50),
    Transform("box_cox", power=0.4),
    Transform("box_cox", power=-0.1, unit=300),
]


def cell(value):
    return np.array([[float(value)]])


def expectations(law, mu, sd, line, transform):
    values = law.shortfalls(cell(mu), cell(sd), line, transform, 2)
    return [v.item() for v in [*values, law.mean(cell(mu), cell(sd), transform)]]


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        (0, [0.27677965, 0.06752781, 0.02417846, 457.14471]),
        (50, [0.38815396, 0.12296940, 0.05541159, 407.14471]),
    ],
)
def test_lognormal_closed_forms(shift, expected):
    found = expectations(NORMAL, 6, 0.5, 300, Transform("log", shift=shift))
    assert found == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("welfare", [120, 300, 700])
def test_normal_expectations_equal_numerical_integrals(transform, welfare):
    mu = float(transform.forward(welfare))
    sd = mu - float(transform.forward(0.7 * welfare))
    top = (float(transform.forward(300)) - mu) / sd

    def integral(function, end):
        def weighted(t):
            return function(float(transform.inverse(mu + sd * t))) * stats.norm.pdf(t)

        return integrate.quad(weighted, -9, end)[0]

    plain = [integral(lambda e, a=a: (1 - e / 300) ** a, top) for a in range(3)]
    *shortfalls, mean = expectations(NORMAL, mu, sd, 300, transform)
    assert shortfalls == pytest.approx(plain, abs=1e-5)
    assert mean == pytest.approx(integral(float, 9), rel=1e-5)


@given(st.floats(-200, 200), st.floats(0.01, 3))
def test_poverty_measures_are_ordered_however_far_from_the_line(mu, sd):
    headcount, gap, severity, _ = expectations(NORMAL, mu, sd, 300, Transform("log"))
    assert 1 >= headcount >= gap - 1e-12 and gap + 1e-12 >= severity >= 0


@pytest.mark.parametrize("transform", TRANSFORMS[:3])
def test_smearing_equals_the_mean_over_every_residual(transform):
    rng = np.random.default_rng(1)
    pools = np.sort(rng.standard_t(5, (3, 200)))
    centre = float(transform.forward(300))
    mu = centre + rng.normal(size=(40, 3)) * 0.05 * centre
    sd = rng.choice([0.04, 0.08], (40, 1)) * centre
    for law, errors in [
        (Pool(pools[0]), pools[0]),
        (Pool(pools, np.array([2, 0, 1])), pools[[2, 0, 1]]),
    ]:
        welfare = transform.inverse(mu[..., None] + sd[..., None] * errors)
        for a, found in enumerate(law.shortfalls(mu, sd, 300, transform, 2)):
            plain = ((welfare < 300) * (1 - welfare / 300) ** a).mean(axis=-1)
            np.testing.assert_allclose(found, plain, atol=1e-10)
        np.testing.assert_allclose(law.mean(mu, sd, transform), welfare.mean(axis=-1))


def test_table_of_a_pool_keeps_its_moments():
    values = np.sort(np.random.default_rng(3).standard_t(8, 40_000) * 0.4)
    table = Pool(values)._quantiles.astype(float)
    for function in (np.square, np.exp, lambda error: error < -0.3):
        assert function(table).mean() == pytest.approx(function(values).mean(), abs=1e-4)


def test_tabulated_draws_follow_their_laws():
    rng = np.random.default_rng(2)
    assert stats.kstest(NORMAL.draw(rng, (50_001,)), "norm").pvalue > 0.01
    heavy = Parametric(5).draw(rng, (100_000,))
    assert heavy.std() == pytest.approx(1, abs=0.02) and stats.kurtosis(heavy) > 2
    drawn = Pool(np.arange(7.0)).draw(rng, (70_000,))
    assert stats.chisquare(np.bincount(drawn.round().astype(int), minlength=7)).pvalue > 0.01


@pytest.mark.parametrize("values", [[0.0], [1.0, 1.0, 1.0], [-3, 0, 0, 1e-9, 2, 1e4], None])
def test_counting_residuals_by_grid_equals_a_search(values):
    rng = np.random.default_rng(2)
    values = np.sort(rng.standard_t(2, 500) if values is None else np.array(values, dtype=float))
    near = [values, np.nextafter(values, np.inf), np.nextafter(values, -np.inf)]
    limits = np.r_[*near, rng.normal(0, 3, 2000), -1e30, 1e30]
    limits = np.asfortranarray(np.column_stack([limits, limits[::-1]]))
    np.testing.assert_array_equal(Pool(values)._count_below(limits), values.searchsorted(limits))
