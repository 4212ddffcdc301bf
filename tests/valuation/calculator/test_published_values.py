"""Published figures, to their printed precision."""

import math

import numpy as np
import pytest

from pipelines.readers.tables import load_soa_table
from valuation import Expenses, Exponential, JointLife, Life, Makeham, NormalForce, Policy, Product

STANDARD_ULTIMATE = Makeham(0.00022, 2.7e-6, 1.124)


def yearly(kind, **options):
    return Product(kind, death_timing="end_of_year", **options)


@pytest.fixture(scope="module")
def a1967():
    return load_soa_table(258)


class TestWinkel:
    """M. Winkel, Actuarial Science I (University of Oxford, 2017), lectures 7 to 12: A1967-70 at 4%."""

    def test_examples_58_and_63_an_exponential_lifetime(self):
        life, k = Life(Exponential(0.02), [[0], [150]]), np.arange(300)
        assert life.force_of_mortality(k) == pytest.approx(0.02)
        assert life.density(k)[1] == pytest.approx(0.02 * np.exp(-0.02 * k))
        assert life.death_probability(deferment=k)[0] == pytest.approx(np.exp(-0.02 * k) * -math.expm1(-0.02))
        assert life.curtate_expectation() == pytest.approx(1 / math.expm1(0.02), rel=1e-12)
        assert life.complete_expectation() == pytest.approx(50, rel=1e-12)

    def test_examples_68_69_and_72_a_select_life(self, a1967):
        life = Life(a1967, 55)
        rates = [0.00447362, 0.00625190, 0.01049742, 0.01168566, 0.01299373]
        assert life.life_table().rate[:5] == pytest.approx(rates, abs=5e-9)
        assert life.death_probability(deferment=4) == pytest.approx(0.01257, abs=5e-6)
        cover, premiums = life.assurance(4, amount=100_000), life.annuity(4)
        assert cover.value(0.04) == pytest.approx(2906.66, abs=0.005)
        assert premiums.value(0.04) == pytest.approx(3.742157, abs=5e-7)
        assert cover.net_premium(0.04, premiums) == pytest.approx(776.73, abs=0.005)
        assert Policy(yearly("term"), life, 4, sum_assured=100_000).net_premium(0.04) == pytest.approx(
            776.73, abs=0.005
        )

    def test_example_76_an_office_premium(self, a1967):
        alive = np.cumprod([1, *(1 - a1967.rates(40)), 0])
        v = 1.04 ** -np.arange(len(alive))
        assurance, due = -np.diff(alive) @ v[1:], alive @ v
        expected = (10_000 * assurance + 100 + 10 * (due - 1)) / (due - 0.3 - 0.015 * (due - 1))
        expenses = Expenses(100, 0.3, 0.015, 10, maintenance_frequency=1, maintenance_from_year=2)
        policy = Policy(yearly("whole_life", expenses=expenses), Life(a1967, 40), sum_assured=10_000)
        assert policy.office_premium(0.04) == pytest.approx(expected, rel=1e-12)
        assert policy.net_premium(0.04) == pytest.approx(10_000 * assurance / due, rel=1e-12)

    def test_examples_77_and_78_policy_values_from_annuities(self, a1967):
        life, k = Life(a1967, 40), np.arange(21)
        annuities = Life(a1967, 40, duration=k).annuity(20 - k).value(0.04)
        values = Policy(yearly("endowment"), life, 20).net_policy_value(0.04, k)
        assert values == pytest.approx(1 - annuities / annuities[0], abs=1e-12)
        t, smooth = np.array([0, 0.4, 1.7, 33.25]), {"frequency": "continuous"}
        annuities = Life(a1967, 40, duration=t).annuity(**smooth).value(0.04)
        values = life.assurance(**smooth).policy_value(0.04, life.annuity(**smooth), t)
        assert values == pytest.approx(1 - annuities / annuities[0], abs=1e-11)

    @pytest.mark.parametrize(("select", "premium"), [(True, 296.13), (False, 297.66)])
    def test_example_79_a_term_assurance(self, a1967, select, premium):
        """The notes print 310.53 and a peak at 53, which the table does not give. These were recomputed."""
        policy = Policy(yearly("term"), Life(a1967, 25, select=select), 40, sum_assured=100_000)
        assert policy.net_premium(0.04) == pytest.approx(premium, abs=0.005)
        assert 25 + policy.net_policy_value(0.04, range(41)).argmax() == 54


@pytest.mark.parametrize("mortality", [STANDARD_ULTIMATE, STANDARD_ULTIMATE.table()])
def test_the_standard_ultimate_life_table(mortality):
    lives = Life(mortality, [50, 60])
    assert lives.annuity().value(0.05) == pytest.approx([17.0245, 14.9041], abs=5e-5)
    assert lives.assurance().moment(0.05, 2) == pytest.approx([0.05108, 0.10834], abs=5e-6)
    assert Life(mortality, [50, 60, 100]).assurance().value(0.05) == pytest.approx(
        [0.18931, 0.29028, 0.87068], abs=5e-6
    )
    couples = JointLife(Life(mortality, [65, 60]), Life(mortality, [65, 70]))
    assert couples.annuity().value(0.05) == pytest.approx([11.6831, 11.2220], abs=5e-5)
    assert couples.assurance()[0].value(0.05) == pytest.approx(0.44366, abs=5e-6)


@pytest.mark.filterwarnings("ignore:.*attained")
def test_am92():
    table = load_soa_table(2360)
    assert Life(table, 30, select=False).annuity().value(0.04) == pytest.approx(21.834, abs=5e-4)
    assert Life(table, 36, select=False).assurance().value(0.04) == pytest.approx(0.19933, abs=5e-6)
    assert Life(table, [36, 50]).assurance().value(0.04) == pytest.approx([0.19921, 0.32868], abs=5e-6)
    assert Life(table, 50).annuity().value(0.04) == pytest.approx(17.454, abs=5e-4)
    assert Life(table, 50).assurance().moment(0.04, 2) == pytest.approx(0.13017, abs=5e-6)


@pytest.mark.parametrize(
    ("sigma", "row"),
    [
        (0.00, [0.051037, 0.009402, 12.3428, 1.59071]),
        (0.01, [0.051105, 0.009423, 12.3494, 1.67665]),
        (0.02, [0.051310, 0.009487, 12.3690, 1.93737]),
        (0.03, [0.051654, 0.009596, 12.4018, 2.37937]),
        (0.04, [0.052142, 0.009752, 12.4481, 3.01484]),
    ],
)
def test_borowiak_table_1(sigma, row):
    """ARCH 1999.1. Its figures fit US 1979-81, total population, to 2e-4."""
    life, model = Life(load_soa_table(517), 30), NormalForce(0.08, sigma)
    found = [
        figure(model) for each in (life.assurance(), life.annuity()) for figure in (each.value, each.variance)
    ]
    assert found == pytest.approx(row, rel=2e-4)


def test_a_first_death_endowment():
    """Society of Actuaries, ALTAM, Fall 2023, question 1."""
    life = Life(STANDARD_ULTIMATE, 65)
    product = yearly("endowment", expenses=Expenses(500, 0.2, 0.05))
    policy = Policy(product, JointLife(life, life), 20, sum_assured=100_000)
    assert policy.office_premium(0.05) == pytest.approx(4753.04, abs=0.005)
    for method in ("prospective", "retrospective", "recursive"):
        assert policy.policy_value(0.05, [10, 11], method=method) == pytest.approx(
            [38_247.28, 42_811.92], abs=0.005
        )
    assert policy.death_strain(0.05, 11, policies=100, deaths=4).profit == pytest.approx(
        -19_864.11, abs=0.005
    )
