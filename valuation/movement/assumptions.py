"""Which of a product's assumptions are economic."""

from dataclasses import replace

from valuation.engine import Product


def with_returns_of(product: Product, earlier: Product) -> Product:
    """`product` with the fund growth and future bonuses of `earlier`, where both have them."""
    if product.bonuses and earlier.bonuses:
        return replace(product, bonuses=earlier.bonuses)
    if not (product.fund and earlier.fund and product.is_unit_linked == earlier.is_unit_linked):
        return product
    terminal_bonus = () if product.is_unit_linked else ("death_benefit", "maturity_benefit")
    kept = {name: getattr(earlier.fund, name) for name in ("growth", "growth_from_month", *terminal_bonus)}
    return replace(product, fund=replace(product.fund, **kept))
