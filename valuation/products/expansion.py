"""A built-in product written out as a definition. Nothing else knows of bonuses, funds, guarantees or two lives."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from valuation.formulas.syntax import Formula
from valuation.formulas.tables import KeyedTable, LifeTable
from valuation.limits import MAX_YEARS
from valuation.products.built_in import Bonuses, Fund, Product
from valuation.products.definition import Definition, Move, Payment, Table, Timing

_CLAIM_TIMINGS: dict[str, Timing] = {
    "start_of_month": "start",
    "end_of_month": "end",
    "immediate": "middle",
    "end_of_year": "anniversary",
}
_OURS = re.compile(r"\$(\w+)")
_WORD = re.compile(r"\w+")


def decrement_column(position: int) -> str:
    """The book's column of tables for a product's further decrement, unless `expand` is given others."""
    return f"table:{position}"


def expand(
    product: Product,
    tables: Mapping[str, Table] | None = None,
    decrements: Sequence[LifeTable] = (),
    reserved: Collection[str] = (),
) -> Definition:
    """`tables` are those that the product's own formulas may call, and `decrements` has each decrement's.

    No formula gets a name that is `reserved`.
    """
    decrements = decrements or [
        LifeTable(decrement_column(index)) for index in range(len(product.decrements))
    ]
    return _Writer(product, tables or {}, decrements).definition(reserved)


def _times(*factors: str) -> str:
    return " * ".join(factor for factor in factors if factor != "1") or "1"


def _per(amount: str, often: int) -> str:
    return amount if often == 1 or amount == "0" else f"{amount} / {often}"


def _one_less(share: str) -> str:
    return "1" if share == "0" else f"(1 - {share})"


class _Writer:
    """Our names are written as $name, until they are made to differ from any in the user's own formulas."""

    def __init__(
        self, product: Product, tables: Mapping[str, Table], decrements: Sequence[LifeTable]
    ) -> None:
        self.product, self.users_tables = product, tables
        self.formulas: dict[str, Formula] = {}
        self.tables: dict[str, Table] = {}
        self.written_as: dict[str, str] = {}
        self.numbers: set[str] = set()
        self.moves: list[Move] = []
        self.payments: dict[str, Payment] = {}
        self.keys: dict[str, Any] = {"at_issue": {}, "carried": {}, "economic": []}
        self.is_annuity = product.type == "annuity"
        self.matures = product.type in ("endowment", "pure_endowment")
        self._cover()
        self._lives()
        self._premiums()
        if product.fund:
            self._fund(product.fund)
        elif product.bonuses:
            self._bonuses(product.bonuses)
        else:
            self._sum_assured()
        self._benefits()
        self._exits(decrements)
        self._expenses()

    def let(self, name: str, formula: Formula) -> str:
        self.formulas[name] = formula
        return f"${name}"

    def setting(self, key: str, value: Formula | Sequence[float]) -> str:
        """A rate or amount of the product's, as it stands in a formula. A list is by policy year."""
        name = (
            key.rpartition(".")[2]
            if key.startswith(("unit_linked", "with_profits"))
            else key.replace(".", "_")
        )
        if isinstance(value, str):
            self.written_as[name] = key
            return self.let(name, value)
        values = [value] if isinstance(value, int | float) else list(value) or [0.0]
        if len(set(values)) == 1:
            if values[0] in (0, 1):
                return str(int(values[0]))
            self.numbers.add(name)
            return self.let(name, float(values[0]))
        self.tables[name] = KeyedTable.by_year("policy_year", 1, values)
        return f"${name}(policy_year)"

    def pay(self, name: str, kind: Any, amount: str, **keys: Any) -> None:
        living = [
            state for state in self.keys.get("states", ()) if state not in self.keys.get("not_in_force", ())
        ]
        if "not_in_force" in self.keys and "on" not in keys:
            keys.setdefault("states", living)
        self.payments[name] = Payment(kind, amount, **keys)

    def _cover(self) -> None:
        product, for_life = self.product, "months_for_life"
        if product.lives == "first_death":
            for_life = "max(months_for_life, months_for_life_2)"
        elif product.lives == "last_survivor":
            lives = (f"0 if life_status{life} == 'dead' else months_for_life{life}" for life in ("", "_2"))
            for_life = f"max({', '.join(lives)})"
        months = for_life if product.type == "whole_life" else "12 * term"
        if self.is_annuity:
            self.let("paying_years", "0 if blank(term) else term")
            for_life = f"max({for_life}, 12 * deferment + 12 * guarantee)"
            months = f"12 * deferment + 12 * $paying_years if $paying_years else {for_life}"
        self.keys["months"] = self.let("cover_months", months)

    def _lives(self) -> None:
        product = self.product
        dead = "dead_in_guarantee" if self.is_annuity else None
        first = Move("death", ["active"] * self.is_annuity, dead, "mortality", stress_tables=True)
        second = replace(first, yearly="mortality_2", life=2)
        states, self.moves = ["active"], [first] + [second] * (product.lives == "first_death")
        if product.lives == "last_survivor":
            states = ["both", "first_only", "second_only"]
            self.moves = [
                replace(first, name="first_death", cause="death", leaves=["both"], to="second_only"),
                replace(first, leaves=["first_only"]),
                replace(second, name="first_death", cause="death", leaves=["both"], to="first_only", step=2),
                replace(second, leaves=["second_only"], step=2),
            ]
            survivor = "'second_only'"
            if product.survivor_share != 1:
                # The guarantee is of the full instalment, and needs the first life to survive the deferment.
                states.append("second_without_guarantee")
                share = self.setting("survivor_share", product.survivor_share)
                loses = f"{share} < 1 and " * isinstance(product.survivor_share, str)
                survivor = f"('{states[-1]}' if {loses}duration_months <= 12 * deferment else {survivor})"
                self.moves += [
                    replace(second, leaves=states[-1:], to=None, step=2),
                    Move(
                        "guarantee_lost",
                        ["second_only"],
                        states[-1],
                        chance=f"{loses}$is_deferred",
                        step=3,
                        cause="other",
                    ),
                ]
            self.keys["opening_state"] = (
                f"{survivor} if life_status == 'dead' else 'first_only' if life_status_2 == 'dead' else 'both'"
            )
            self.keys["at_issue"] |= {"life_status": "'alive'", "life_status_2": "'alive'"}
        self.living = states if self.is_annuity else []
        self.last_step = 3 if product.lives == "last_survivor" else 1
        self.keys["states"] = states
        if dead:
            self.let("is_deferred", "month < 12 * deferment")
            self.let(
                "guarantee_end",
                f"12 * deferment + 12 * guarantee{' + 1' * (product.annuity_timing == 'arrears')}",
            )
            has_guarantee = "guarantee > 0" + " and duration_months < $guarantee_end" * (
                product.lives != "last_survivor"
            )
            ends = Move(
                "no_guarantee",
                [dead],
                chance=f"$is_deferred or not ({has_guarantee})",
                step=self.last_step + 1,
                cause="other",
            )
            self.moves.append(ends)
            self.keys |= {"states": [*states, dead], "not_in_force": [dead], "can_lapse": "$is_deferred"}

    def _premiums(self) -> None:
        frequency, default = "premium_frequency", "$cover_months"
        if self.is_annuity:
            frequency, default = (
                self.let("frequency", "premium_frequency if deferment else 0"),
                "12 * deferment",
            )
        self.let(
            "premium_months",
            f"1 if {frequency} == 0 else {default} if blank(premium_term) else 12 * premium_term",
        )
        self.let("instalments", f"max({frequency}, 1)")
        yearly = (
            "(0 if blank(annual_premium) and not deferment else annual_premium)"
            if self.is_annuity
            else "annual_premium"
        )
        self.let(
            "premium",
            f"{yearly} / $instalments if month < $premium_months and month % (12 / $instalments) == 0 else 0",
        )
        self.pay("premiums", "premium", "$premium")
        self.keys["priced_with"] = {
            "premium_frequency": "premium_frequency if blank(premium_term) else premium_frequency * (premium_term > 0)"
        }

    def _shape(self, year: str) -> str:
        """The benefit of a `year`, from 0, as a multiple of the first year's."""
        product = self.product
        running_down = f"((term - {year}) / term)"
        if product.benefit == "compound":
            return f"(1 + {self.setting('benefit_growth', product.benefit_growth)}) ** {year}"
        if product.benefit == "mortgage" and product.mortgage_rate != 0:
            rate = self.setting("mortgage_rate", product.mortgage_rate)
            owed = f"((1 - (1 + {rate}) ** ({year} - term)) / (1 - (1 + {rate}) ** -term))"
            return (
                f"({owed} if {rate} else {running_down})" if isinstance(product.mortgage_rate, str) else owed
            )
        return f"({year} + 1)" if product.benefit == "increasing" else running_down

    def _benefit_in(self, name: str, month: str) -> str:
        if self.product.benefit == "level":
            return "sum_assured"
        year = f"max(({month} - 12 * deferment) // 12, 0)" if self.is_annuity else f"{month} // 12"
        return self.let(name, f"{self.first_sum} * {self._shape(self.let(f'{name}_year', year))}")

    def _sum_assured(self) -> None:
        product, self.first_sum = self.product, "sum_assured"
        if product.benefit != "level" and product.sum_assured_at == "valuation":
            last = "$cover_months - 1"
            if self.is_annuity:
                last = f"($cover_months if $paying_years else {12 * MAX_YEARS}) - 1"
            now = f"min(duration_months, {last})"
            year = self.let("current_year", f"max({now}{' - 12 * deferment' * self.is_annuity}, 0) // 12")
            self.first_sum = self.let("first_sum_assured", f"sum_assured / {self._shape(year)}")
            self.keys["at_issue"]["sum_assured"] = self.first_sum
            self.keys["carried"]["sum_assured"] = self._benefit_in("current_benefit", f"min(month, {last})")
        needs_cover = product.decrements or not (self.is_annuity or product.type == "pure_endowment")
        self.cover = self.on_illness = self._benefit_in("benefit", "month") if needs_cover else ""
        self.on_death = self.cover
        self.at_maturity = self._benefit_in("last_benefit", "(month - 1)") if self.matures else ""
        self._surrender(self.first_sum, self.first_sum)

    def _surrender(self, on_lapse: str, today: str) -> None:
        share = self.setting("surrender_values", self.product.surrender_values)
        self.on_lapse = "" if share == "0" else f"{on_lapse} * {share}"
        if self.on_lapse:
            self.keys["surrender_value"] = f"{today} * {share}"

    def _economic(self, name: str, formula: Formula) -> str:
        self.keys["economic"].append(f"${name}")
        return self.let(name, formula)

    def _account(self, column: str, name: str, closing: str) -> str:
        self.keys["at_issue"][column] = 0
        self.keys["carried"][column] = f"${name}"
        return self.let(
            name, f"previous(${closing}, 0 if blank({column}) and duration_months <= 0 else {column})"
        )

    def _bonuses(self, bonuses: Bonuses) -> None:
        rate = self.setting("with_profits.bonus_rate", bonuses.bonus_rate)
        on_bonus = {"simple": "0", "compound": rate}.get(bonuses.method)
        terminal = self.setting("with_profits.terminal_bonus", bonuses.terminal_bonus)
        terminal = "1" if terminal == "0" else f"1 + {terminal}"
        self._economic("rate_on_sum", rate)
        self._economic(
            "rate_on_bonuses", on_bonus or self.setting("with_profits.bonus_on_bonus", bonuses.bonus_on_bonus)
        )
        self._economic("vests_in_advance", int(bonuses.vesting == "start_of_year"))
        self._account("declared_bonus", "opening_bonus", "next_bonus")
        self.let(
            "bonus",
            "$opening_bonus + ($rate_on_sum * sum_assured + $rate_on_bonuses * $opening_bonus)"
            " * ($vests_in_advance and month == 0)",
        )
        self.let("vests", "month % 12 == 11 and not ($vests_in_advance and month + 1 == $cover_months)")
        self.let("next_bonus", "$bonus + ($rate_on_sum * sum_assured + $rate_on_bonuses * $bonus) * $vests")
        self.cover = self.let("attached", "sum_assured + $bonus")
        on_death = self._economic("death_multiple", terminal if bonuses.terminal_bonus_on_death else 1)
        self.on_death = self.on_illness = f"$attached * {on_death}"
        self.at_maturity = (
            f"$attached * {self._economic('maturity_multiple', terminal)}" if self.matures else ""
        )
        self._surrender("$attached", "(sum_assured + $opening_bonus)")

    def _fund(self, fund: Fund) -> None:
        def setting(key: str) -> str:
            found = self.setting(f"unit_linked.{key}", getattr(fund, key))
            if not fund.unit_linked and key in self.written_as:
                self.written_as[key] = f"accumulating.{key}"
            return found

        often = fund.charge_frequency
        monthly_growth = self._growth(fund)
        self._account("fund_value", "opening_fund", "closing_fund")
        allocated = _times("$premium", setting("allocation"), _one_less(setting("bid_offer_spread")))
        self.let("invested", f"$opening_fund + {allocated}")
        fee = _per(setting("policy_fee"), often)
        after_fee = "max($invested, 0)" if fee == "0" else f"max($invested - {fee}, 0)"
        charged = _times(after_fee, _one_less(_per(setting("management_charge"), often)))
        self.let("charged", charged + f" if month % {12 // often} == 0 else $invested" * (often < 12))
        self.let("closing_fund", f"$charged * {monthly_growth}")
        at_claim = {"start_of_month": "$charged", "end_of_year": "$fund_at_claim"}.get(
            self.product.death_timing, "$closing_fund"
        )
        least, multiple = _times(setting("minimum_death_benefit"), "sum_assured"), setting("death_benefit")
        on_maturity = setting("maturity_benefit") if self.matures else "1"
        if not fund.unit_linked:
            multiple = self._economic("death_multiple", multiple)
            on_maturity = self._economic("maturity_multiple", on_maturity) if self.matures else "1"
        self.cover, self.on_death, self.on_illness = (
            f"max({paid}, {least})"
            for paid in ("$closing_fund", _times(at_claim, multiple), _times("$closing_fund", multiple))
        )
        if self.matures:
            share = setting("minimum_maturity_benefit")
            guaranteed = "0" if share == "0" else _times(share, "sum_assured")
            self.at_maturity = f"max({_times('$opening_fund', on_maturity)}, {guaranteed})"
        kept = _one_less(setting("surrender_penalty"))
        self.on_lapse = _times("$closing_fund", kept)
        self.keys["surrender_value"] = _times("$opening_fund", kept)
        if fund.unit_linked:
            exits = ["lapse", *self._decrement_names()]
            self.keys["unit_fund"] = "$opening_fund"
            self.pay("units_bought", "units", "$charged - $opening_fund")
            self.pay(
                "units_on_death",
                "units",
                f"-{at_claim}",
                on=["death"],
                at=_CLAIM_TIMINGS[self.product.death_timing],
            )
            self.pay("units_on_exit", "units", "-$closing_fund", on=exits)
            self.pay("units_at_maturity", "units", "-$opening_fund", at="maturity")

    def _growth(self, fund: Fund) -> str:
        """What 1 grows to in the month. It stays invested, with no premiums or charges, until a death claim is paid."""
        now = f"(t + {fund.growth_from_month})" if fund.growth_from_month else "t"
        if isinstance(fund.growth, str) or len(set(fund.growth)) == 1:
            yearly = self.setting("unit_linked.fund_growth", fund.growth)
        else:
            self.tables["growth"] = KeyedTable.by_year("year", 1, fund.growth)
            yearly = f"$growth({now} // 12 + 1)"
        # Market paths replace fund_return, and must leave a declared rate alone.
        monthly = "(1 + fund_return)"
        if not fund.unit_linked:
            monthly = self._economic("monthly_growth", f"(1 + {yearly}) ** (1 / 12)")
        if fund.unit_linked or "fund_return" in repr(self.product):  # a formula of the user's may read it
            self.keys["fund_growth"] = yearly
        if self.product.death_timing == "end_of_year":
            to_claim = f"{monthly} ** (12 - month % 12)"
            if "growth" in self.tables:
                this_year = self._economic("months_this_year", f"min(12 - month % 12, 12 - {now} % 12)")
                later = self._economic("next_growth", f"$growth({now} // 12 + 2)")
                to_claim = (
                    f"{monthly} ** {this_year} * (1 + {later}) ** ((12 - month % 12 - {this_year}) / 12)"
                )
            to_claim = f"growth_to_anniversary({to_claim})" if fund.unit_linked else to_claim
            self.let("fund_at_claim", f"$charged * {self._economic('growth_to_claim', to_claim)}")
        return monthly

    def _benefits(self) -> None:
        product = self.product
        if self.is_annuity:
            self._instalments()
        elif product.type != "pure_endowment":
            self.pay(
                "death_claims",
                "death_benefit",
                self.on_death,
                on=["death"],
                at=_CLAIM_TIMINGS[product.death_timing],
            )
        if self.matures:
            self.pay("maturities", "survival_benefit", self.at_maturity, at="maturity")

    def _instalments(self) -> None:
        product = self.product
        often, arrears = product.annuity_frequency, product.annuity_timing == "arrears"
        due = f"month {'>' if arrears else '>='} 12 * deferment"
        due += f" and (month - 12 * deferment) % {12 // often} == 0" * (often < 12)
        yearly = self._benefit_in("yearly_income", "(month - 1)" if arrears else "month")
        self.let("instalment", f"{_per(yearly, often)} if {due} else 0")
        self.let("is_guaranteed", "month < $guarantee_end")
        shares = {
            "annuity": (self.living, ""),
            "guaranteed": (self.keys["not_in_force"], " * $is_guaranteed"),
        }
        if product.survivor_share != 1:
            share = self.setting("survivor_share", product.survivor_share)
            shares["annuity"] = (self.living[:2], "")
            shares["survivor"] = (self.living[2:3], f" * (1 if $is_guaranteed else {share})")
            shares["survivor_without_guarantee"] = (self.living[3:], f" * {share}")
        for name, (states, factor) in shares.items():
            keys = {"states": states, "due_now": product.arrears_due_now if arrears else "unpaid"}
            self.pay(name, "survival_benefit", f"$instalment{factor}", **keys)
            if arrears:
                self.pay(f"last_{name}", "survival_benefit", f"$instalment{factor}", at="maturity", **keys)

    def _decrement_names(self) -> list[str]:
        taken = ("death", "lapse", "no_guarantee")
        return [each.name + "_decrement" * (each.name in taken) for each in self.product.decrements]

    def _exits(self, tables: Sequence[LifeTable]) -> None:
        product, step = self.product, self.last_step + (self.product.lives == "last_survivor")
        exposed = " if $is_deferred else 0" * self.is_annuity
        self.claims = []
        for number, (name, decrement) in enumerate(
            zip(self._decrement_names(), product.decrements, strict=True), 1
        ):
            rates = f"{name}_rates" if name.isascii() and name.isidentifier() else f"decrement_{number}_rates"
            self.tables[rates] = tables[number - 1]
            yearly = f"${rates}(issue_age, policy_year){exposed}"
            self.moves.append(
                Move(
                    name,
                    self.living,
                    yearly=yearly,
                    cause="disability",
                    follows_fractional_ages=True,
                    stress_tables=True,
                )
            )
            if decrement.benefit != 0:
                share = self.setting(f"{rates.removesuffix('_rates')}_share", decrement.benefit)
                if isinstance(decrement.benefit, str):
                    self.written_as[share[1:]] = f"decrements.{decrement.name}.benefit"
                paid = self.on_illness if decrement.pays == "death_benefit" else self.cover
                self.pay(f"{name}_benefit", "other_benefit", _times(share, paid), on=[name])
                self.claims.append(name)
        rate = self.setting("lapse_rates", product.lapse_rates)
        lapse = Move("lapse", self.living, step=step)
        if rate == "0":
            self.moves.append(replace(lapse, yearly=0))
        elif product.lapse_timing == "monthly":
            self.moves.append(replace(lapse, yearly=rate + exposed))
        else:
            self.moves.append(
                replace(
                    lapse, chance=f"{rate} if month % 12 == 11{' and $is_deferred' * self.is_annuity} else 0"
                )
            )
        if self.on_lapse:
            self.pay("surrenders", "surrender", self.on_lapse, on=["lapse"])

    def _expenses(self) -> None:
        product, expenses = self.product, self.product.expenses
        names = ("initial", "initial_commission", "renewal_commission", "maintenance", "claim", "fund")
        initial, first, renewal, maintenance, claim, fund = (
            self.setting(f"expenses.{n}", getattr(expenses, n)) for n in names
        )
        often, start = expenses.maintenance_frequency, expenses.maintenance_from_year
        tests = [f"month % {12 // often} == 0"] * (often < 12) + [f"policy_year >= {start}"] * (start > 1)
        when = f" if {' and '.join(tests)} else 0" if tests else ""
        inflation = expenses.inflation
        if isinstance(inflation, str) and (maintenance != "0" or claim != "0"):
            inflation = self.setting("expenses.inflation", inflation)
        if initial != "0":
            self.pay("initial_expense", "expense", f"{initial} if month == 0 else 0", initial=True)
        if (first, renewal) != ("0", "0"):
            self.pay("commission", "commission", f"$premium * ({first} if policy_year == 1 else {renewal})")
        if maintenance != "0":
            self.pay("maintenance", "expense", _per(maintenance, often) + when, inflation=inflation)
        if fund != "0":
            self.pay(
                "fund_expense", "expense", _per(f"$invested * {fund}", often) + when, stressed_by=["expenses"]
            )
        if claim != "0":
            if "death_claims" in self.payments:
                at = _CLAIM_TIMINGS[product.death_timing]
                self.pay("death_claim_expense", "expense", claim, on=["death"], at=at, inflation=inflation)
            if self.claims:
                self.pay("other_claim_expense", "expense", claim, on=self.claims, inflation=inflation)
            if self.matures:
                self.pay("maturity_expense", "expense", claim, at="maturity", inflation=inflation)

    def definition(self, reserved: Collection[str]) -> Definition:
        taken = {word for name in self.written_as for word in _WORD.findall(str(self.formulas[name]))}
        taken |= {*self.users_tables, *reserved}
        idle = self.numbers - set(_OURS.findall(repr([self.formulas, self.keys, self.moves, self.payments])))

        def name_for(ours: str) -> str:
            return name_for(f"{ours}_") if ours in taken else ours

        def spelt(value: Any) -> Any:
            if isinstance(value, Move | Payment):
                keys = ("yearly", "chance") if isinstance(value, Move) else ("amount", "inflation")
                return replace(value, **{key: spelt(getattr(value, key)) for key in keys})
            if isinstance(value, dict):
                return {key: spelt(each) for key, each in value.items()}
            if isinstance(value, list):
                return [spelt(each) for each in value]
            return _OURS.sub(lambda found: name_for(found[1]), value) if isinstance(value, str) else value

        return Definition(
            **spelt(self.keys),
            profit_loading=self.product.profit_loading,
            moves=spelt(self.moves),
            payments=spelt(self.payments),
            formulas={
                name_for(n): text if n in self.written_as else spelt(text)
                for n, text in self.formulas.items()
                if n not in idle
            },
            tables={**self.users_tables, **{name_for(name): table for name, table in self.tables.items()}},
            written_as={name_for(name): key for name, key in self.written_as.items()},
        )
