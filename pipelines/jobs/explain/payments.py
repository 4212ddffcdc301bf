"""From each payment's amount and the chance of it, to its expected cash flow by month of payment."""

import numpy as np

from pipelines.jobs.explain.chances import Chances
from pipelines.jobs.explain.expressions import Binding, Piece
from pipelines.jobs.explain.grid import MONTHS, SPELLS, Role, Step
from pipelines.jobs.explain.translation import CLOSING
from valuation.engine.routes import ANNIVERSARY, NEXT_MONTH, NOW_DUE, SHARES
from valuation.engine.tape import times
from valuation.formulas.nodes import POLICY_MONTH, PROJECTION_MONTH, apply, as_node
from valuation.products.definition import Payment
from valuation.products.scope import NOW


class Payments:
    """Payments into and out of units are no cash flows, and have no steps."""

    def __init__(self, chances: Chances) -> None:
        self.chances, self.translator, self.grid = chances, chances.translator, chances.grid
        self.amounts: list[Step] = []
        self.at_maturity: list[Step] = []
        self.flows: dict[str, Step] = {}
        count, paid = self.translator.column("count").text, chances.trace.payments
        for name, payment in chances.definition.payments.items():
            if name in paid and (sources := self._sources(payment)):
                parts = [self._paid(name, payment, date, sources) for date in SHARES[payment.timing]]
                formula = f"{count}*{parts[0]}" if len(parts) == 1 else f"{count}*({'+'.join(parts)})/2"
                self.flows[name] = self.grid.add(MONTHS, name, paid[name], formula, Role.PAYMENT, "money")

    def _sources(self, payment: Payment) -> list[Step]:
        if payment.on:
            moved = self.chances.moved
            return [
                each.chance for each in moved if each.move.name in payment.on and payment.is_in(each.state)
            ]
        states = self.chances.at_end if payment.timing == "end" else self.chances.at_start
        return [chance for state, chance in states.items() if payment.is_in(state)]

    def _amount(self, name: str, payment: Payment, date: int) -> Step:
        translator, pieces = self.translator, self.translator.pieces
        moment = CLOSING if payment.timing == "end" and not payment.on else NOW
        amount, t = translator.formula(f"{name}: amount", payment.amount, moment), translator.t
        if payment.inflation:
            rate = translator.formula(f"{name}: inflation", payment.inflation, moment)
            months, lag = {
                NOW_DUE: (str(t), as_node(0)),
                NEXT_MONTH: (f"({t}+1)", as_node(1)),
                ANNIVERSARY: (
                    f"({t}+12-MOD({translator.month},12))",
                    as_node(12) - apply("remainder", POLICY_MONTH, 12),
                ),
            }[date]
            index = translator.power(
                Piece(f"1+{rate.within(Binding.PRODUCT)}", rate.node + 1, Binding.SUM),
                Piece(f"{months}/12", (PROJECTION_MONTH + lag) / 12, Binding.PRODUCT),
            )
            amount = Piece(
                f"{amount.within(Binding.PRODUCT)}*{index.text}", amount.node * index.node, Binding.PRODUCT
            )
        if payment.due_now == "paid":
            amount = Piece(
                f"{amount.within(Binding.PRODUCT)}*({t}>0)", amount.node * apply("less", 0, PROJECTION_MONTH)
            )
        later = " if paid at the month's end" * bool(
            payment.inflation and payment.timing == "middle" and date
        )
        return pieces.step_of(amount, f"{name}: amount{later}", "money")

    def _paid(self, name: str, payment: Payment, date: int, sources: list[Step]) -> str:
        """The formula for what one policy is expected to be paid in a month, of what falls on `date`."""
        amount, chances, last = self._amount(name, payment, date), self.chances, self.grid.trace.last
        self.amounts.append(amount)
        sheet = SPELLS if amount.sheet == SPELLS else MONTHS
        chance, values = chances.total(sources if sheet == SPELLS else list(map(chances.by_month, sources)))
        formula = f"IF({chance}=0,0,{f'({chance})' if len(sources) > 1 else chance}*{amount})"
        values = times(values, chances.values_on(sheet, amount))
        heading = f"{name}: expected, as it arises"
        if payment.timing == "maturity":
            spells = self.grid.trace.spells
            is_due = (spells.t if spells and sheet == SPELLS else np.arange(len(values))) == last
            due = self.grid.add(
                sheet,
                heading,
                np.where(is_due, values, 0),
                lambda row: formula * is_due.item(row),
                Role.FLOW,
                "money",
            )
            self.at_maturity.append(chances.by_month(due))
            return str(self.at_maturity[-1])
        arising = chances.by_month(self.grid.add(sheet, heading, values, formula, Role.FLOW, "money"))
        if date != ANNIVERSARY:
            return arising.at("<" if date == NEXT_MONTH else "")
        month = self.translator.month
        return f"IF(MOD({month},12)=0,SUMPRODUCT((INT({month.at(':')}/12)={month}/12-1)*{arising.at(':')}),0)"
