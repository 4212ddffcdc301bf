import ast
import doctest
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import valuation

ROOT = Path(__file__).resolve().parents[1]
# A name may be added here, and never taken away.
PROMISED = {
    "pipelines": """
        analyse_movement load_scale load_table profit_test_portfolio value_frame value_portfolio
        fit_mortality
    """,
    "schemas": "InputError",
    "valuation": """
        AnnuityCertain Arima Bond Bonuses CashFlow Contract Expenses Exponential FlatRate Fund Gompertz
        HullWhite ImprovementScale InterestModel JointLife LastSurvivor Life Loan Makeham MortalityBasis
        MortalityLaw MortalityTable MortgageRates NoUniqueYieldError NormalForce OrnsteinUhlenbeck
        Permutation Policy Product Rate Scenarios SpotCurve VaryingForce Weibull YearlyRates dependent_rates
        fit_law fit_law_to_survivors independent_rates profit_test
    """,
    "valuation.distribution": """
        Distribution chebyshev comonotonic_lower comonotonic_upper lifetime_distribution
        lifetime_upper_bound limiting normal_approximation parker parker_correlations third_moment
    """,
    "valuation.interest": """
        Arima FlatRate HullWhite InterestModel NormalForce OrnsteinUhlenbeck Permutation Scenarios SpotCurve
        YearlyRates fit_ar1 fit_normal fit_ornstein_uhlenbeck
        FirstSmoothingPoint MarketCurve SmithWilson shocked_curve
    """,
    "valuation.mortality": """
        Exponential Gompertz ImprovementScale Makeham MortalityBasis MortalityLaw MortalityTable Weibull
        fit_cbd fit_lee_carter
    """,
}


@pytest.mark.parametrize("package", PROMISED)
def test_the_public_names_are_those_promised(package):
    module, promised = import_module(package), PROMISED[package].split()
    assert sorted(module.__all__) == sorted(promised)
    assert [getattr(module, name).__name__ for name in promised] == promised


def test_the_manual_imports_only_public_names():
    pages = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    )
    imports = re.findall(r"from ((?:valuation|schemas|pipelines)\S*) import (.+)", pages)
    assert imports
    for package, names in imports:
        assert set(names.split(", ")) - {"*"} <= set(PROMISED[package].split())


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, valuation; dir(valuation); print([m for m in ('numpy', 'numba') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"


def test_type_checkers_and_users_see_the_same_objects():
    tree = ast.parse(Path(valuation.__file__).read_text(encoding="utf-8"))
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert sorted(homes) == dir(valuation)
    for name, home in homes.items():
        assert getattr(valuation, name) is getattr(sys.modules[home], name)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Lief"):
        _ = valuation.Lief


def test_the_examples_of_the_calculator_page():
    # A closing fence would read as expected output.
    page = (ROOT / "docs" / "calculator.md").read_text(encoding="utf-8").replace("```", "")
    examples = doctest.DocTestParser().get_doctest(page, {}, "calculator.md", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert (failed, tried) == (0, page.count("\n>>> "))


@pytest.mark.parametrize(
    ("entry_point", "flow_name"),
    [
        ("pipelines.schedule.flow.scheduled_valuation", "scheduled-valuation"),
        ("pipelines.flows.value_portfolio", "value-portfolio"),
        ("pipelines.analysis_flows.analyse_movement", "analyse-movement"),
        ("pipelines.analysis_flows.profit_test_portfolio", "profit-test"),
    ],
)
def test_a_stored_deployment_finds_its_flow(entry_point, flow_name):
    from prefect.flows import load_flow_from_entrypoint

    assert load_flow_from_entrypoint(entry_point).name == flow_name
