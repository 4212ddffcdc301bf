"""A run's treaties, and its products net of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from schemas.columns import code_key
from schemas.errors import InputError, suggestion
from schemas.settings.reinsurance import TreatySettings
from valuation.engine import Basis
from valuation.products.treaties import Treaty, reinsured


@dataclass(frozen=True)
class TreatyRule:
    treaty: Treaty
    where: dict[str, list[Any]]
    products: list[int]
    """Those that `where` allows, and that pay something which it covers."""

    @property
    def place(self) -> str:
        return f"reinsurance.{self.treaty.name}"


def treaty_rules(
    sections: Mapping[str, TreatySettings], codes: list[str], basis: Basis
) -> Iterator[TreatyRule]:
    known = {code_key("product", code): index for index, code in enumerate(codes)}
    for name, section in sections.items():
        treaty, named = section.build(name), section.where.get("product", codes)
        allowed = {known.get(code_key("product", str(code))) for code in named}
        products = [
            index for index, each in enumerate(basis.products) if index in allowed and treaty.covers(each)
        ]
        states = list(dict.fromkeys(state for index in products for state in basis.products[index].states))
        for state in (state for state in treaty.premium_while if products and state not in states):
            raise InputError(
                f'reinsurance.{name}.premium_while: "{state}" is not a state of a product that the treaty covers.'
                f"{suggestion(state, states) or ' The states are: ' + ', '.join(states) + '.'}"
            )
        yield TreatyRule(treaty, section.where, products)


def unknown_products(rules: list[TreatyRule], codes: list[str]) -> Iterator[str]:
    known = {code_key("product", code) for code in codes}
    for rule in rules:
        for code in map(str, rule.where.get("product", ())):
            if code_key("product", code) not in known:
                yield f'{rule.place}.where: "{code}" is not a product of the run file.{suggestion(code, codes)}'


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
