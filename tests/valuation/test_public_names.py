import ast
import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import valuation

ROOT = Path(__file__).resolve().parents[2]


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
