"""A run's treaties, and its products net of them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from schemas.columns import code_key
from schemas.errors import InputError, suggestion
from schemas.settings.run import RunSettings
from valuation.engine import Basis
from valuation.products.definition import Definition
from valuation.products.treaties import Treaty, reinsured


@dataclass(frozen=True)
class TreatyRule:
    treaty: Treaty
    where: dict[str, list[Any]]
    products: list[int]
    """Those that `where` allows, and that pay something which it covers."""
    unfit: list[int] = field(default_factory=list)
    """Likewise, but it cannot be applied to them. They have no section, and so are a fault only if a row names one."""

    @property
    def place(self) -> str:
        return f"reinsurance.{self.treaty.name}"


def treaty_rules(settings: RunSettings, products: Mapping[str, Definition]) -> Iterator[TreatyRule]:
    """`products` are by code, in the order of the basis."""
    defined = (products[code] for code, each in settings.products.items() if each.type == "custom")
    own_names = {name for product in defined for name in product.formulas}
    for name, section in settings.reinsurance.items():
        rule = TreatyRule(section.build(name), section.where, [])
        allowed = {code_key("product", str(code)) for code in section.where.get("product", products)}
        for index, (code, product) in enumerate(products.items()):
            if code_key("product", code) in allowed and rule.treaty.covers(product):
                is_fit = code in settings.products or _fits(rule.treaty, product, own_names)
                (rule.products if is_fit else rule.unfit).append(index)
        _check_states(rule, [list(products.items())[index] for index in rule.products])
        yield rule


def _fits(treaty: Treaty, product: Definition, own_names: Collection[str]) -> bool:
    try:
        reinsured(product, [treaty])
    except ValueError:
        return False
    return treaty.words.isdisjoint(own_names)


def _check_states(rule: TreatyRule, products: list[tuple[str, Definition]]) -> None:
    named, place = rule.treaty.premium_while, f"{rule.place}.premium_while"
    states = list(dict.fromkeys(state for _, product in products for state in product.states))
    for state in (state for state in named if products and state not in states):
        hint = suggestion(state, states) or f" The states are: {', '.join(states)}."
        raise InputError(f'{place}: "{state}" is not a state of a product that the treaty covers.{hint}')
    for code, product in products if named else ():
        if len(product.states) - len(product.not_in_force) > 1 and set(named).isdisjoint(product.states):
            raise InputError(
                f"{place} names no state of products.{code}. Add some of: {', '.join(product.states)}."
            )


def treaty_doubts(
    rule: TreatyRule, products: Mapping[str, Definition], given: Collection[str]
) -> Iterator[str]:
    """`given` are the products that have a section."""
    codes = {code_key("product", code): code for code in products}
    for named in map(str, rule.where.get("product", ())):
        if (code := codes.get(code_key("product", named))) is None:
            yield f'{rule.place}.where: "{named}" is not a product of the run file.{suggestion(named, products)}'
        elif not rule.treaty.covers(products[code]):
            yield f"{rule.place} gives products.{code} no cover: it pays no {' or '.join(rule.treaty.kinds)}."
    for code, product in (list(products.items())[index] for index in rule.products):
        has_two_lives = code in given and any(move.life == 2 for move in product.moves)
        if has_two_lives and "mortality" in rule.treaty.words and "mortality_2" not in rule.treaty.words:
            yield (
                f"{rule.place} reads mortality, which is the first life's even once that life is dead, and "
                f"products.{code} has two. Give that product a treaty of its own, with a rate for both lives."
            )


def net_of(basis: Basis, rules: list[TreatyRule], codes: list[str]) -> Basis:
    products = []
    for index, definition in enumerate(basis.products):
        try:
            products.append(
                reinsured(definition, [rule.treaty if index in rule.products else None for rule in rules])
            )
        except ValueError as error:
            raise InputError(f"products.{codes[index]}, with its treaties: {error}") from None
    return replace(basis, products=products)
