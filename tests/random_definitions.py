"""Seeded random products, with books to match, and what the plain interpreter makes of them."""

import datetime
import json
from random import Random

import numpy as np
import pandas as pd

from tests.plain_interpreter import PlainPolicy, Rejected
from tests.runs import standard_ultimate_rates

LAW = {"law": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124}
KINDS = [
    "premium",
    "death_benefit",
    "survival_benefit",
    "surrender",
    "other_benefit",
    "expense",
    "commission",
]
CHANNELS = ["bank", "broker", "direct"]
MONTHS = np.arange(200)


class Writer:
    """Writes one definition. With `flawed`, some of its values are missing or out of range for some policies."""

    def __init__(self, random, flawed, without):
        self.random, self.flawed, self.without = random, flawed, without
        self.pick = lambda *choices: random.choice(choices)
        self.formulas = {}
        # Each definition draws on only some of the language, so that the engine's short cuts are taken too.
        self.uses = {
            feature
            for feature in ("clock", "open_clock", "entry", "account", "t", "interest", "columns", "amounts")
            if random.random() < 0.45 and feature not in without
        }

    def often(self, chance):
        return self.random.random() < chance

    def among(self, always, clocked=False, **by_feature):
        usable = self.uses - (set() if clocked else {"clock", "open_clock", "entry"})
        choices = always + [each for name, more in by_feature.items() if name in usable for each in more]
        choice = self.random.choice(choices)
        return choice() if callable(choice) else choice

    def named(self, formula):
        name = f"f{len(self.formulas)}"
        self.formulas[name] = formula
        return name

    def whole(self, clocked):
        """A whole number, so that no rounding decides a comparison."""
        return self.among(
            ["month", "policy_year", "(age - 40)", "(month % 12)", "(month // 5)"],
            clocked,
            t=["t", "(calendar_year - 2026)", "(t // 12)", "duration_months"],
            columns=["wait"],
            clock=[f"min(months_in_state, {self.pick(1, 3, 14)})"] * 3,
            open_clock=["months_in_state", "(months_in_state // 12 + 1)", "(months_in_state % 3)"],
            entry=[lambda: f"on_entry({self.named(self.whole(False))}, wait)"],
        )

    def test(self, clocked):
        sign = self.pick("<", "<=", ">", ">=", "==", "!=")
        return self.among(
            [
                lambda: f"({self.whole(clocked)} {sign} {self.pick(0, 1, 2, 6, 13)})",
                lambda: f"(1 < {self.whole(clocked)} <= 7)",
                lambda: f"({self.whole(clocked)} {self.pick('in', 'not in')} (0, 2, 5))",
                lambda: f"({self.test(clocked)} {self.pick('and', 'or', 'and not')} {self.test(clocked)})",
            ],
            clocked,
            columns=[
                "smoker",
                "(channel == 'bank')",
                "(channel not in ('bank', 'direct'))",
                "blank(loading)",
            ],
            amounts=["(sum_assured > 5000)"],
            clock=[
                f"(months_in_state {sign} {self.pick(0, 1, 3, 12)})",
                f"({self.pick(0, 2, 4.5)} {sign} months_in_state)",
                f"(months_in_state {sign} wait)",
                f"(months_in_state // 3 {sign} 2)",
                f"(months_in_state + 1 {sign} 2 * wait)",
                f"(5 - months_in_state {sign} policy_year)",
                "(months_in_state in (1, 4))",
            ],
        )

    def share(self, clocked):
        """From 0 to 1."""
        if self.flawed and self.often(0.12):
            return self.pick(
                "loading",
                f"gappy({self.whole(clocked)})",
                f"(0.1 / abs({self.whole(clocked)} - 9))",
                f"(0.08 * {self.whole(clocked)})",
                f"(0 * log(14 - {self.whole(clocked)}) + 0.1)",
                f"(0.2 if {self.test(clocked)} else loading)",
            )
        return self.among(
            [
                str(self.pick(0.02, 0.3, 0.7, 0.9, 0.99)),
                "mortality",
                lambda: f"stepped({self.whole(clocked)})",
                lambda: f"sloped({self.whole(clocked)} / 2)",
                lambda: f"({self.share(clocked)} * {self.test(clocked)})",
                lambda: f"({self.share(clocked)} if {self.test(clocked)} else {self.share(clocked)})",
                lambda: f"(0.95 * exp(-abs({self.whole(clocked)}) / 9))",
                lambda: f"(1 if {self.whole(clocked)} == {self.pick(2, 5, 11)} else 0.2)",
                lambda: self.named(self.share(clocked)),
            ],
            clocked,
            columns=[
                lambda: (
                    f"wide.{self.pick('low', 'high')}(channel, {self.whole(clocked)}, {self.whole(clocked)})"
                ),
                "(0.25 if blank(loading) else loading)",
            ],
            amounts=["min(0.9, sum_assured / 20000)"],
            interest=["min(1, 8 * abs(interest_rate))"],
            account=[lambda: f"(0.5 / (1 + abs({self.account()}) / 1000))"],
            clock=[
                "stepped(months_in_state)",
                "sloped(months_in_state)",
                "stepped(months_in_state // 12 + 1)",
            ],
        )

    def account(self):
        if "account" not in self.formulas:
            self.formulas["account"] = None
            growth = "(1 + fund_return)" if "interest" in self.uses else "1.004"
            opening = self.pick("fund", "fund", "100", "2 * fund + month")
            self.formulas["account"] = f"previous(account, {opening}) * {growth} + {self.amount(False)} / 20"
            return "account"
        # While the account is being written, only its last value can be read.
        return (
            self.pick("account", "previous(account, fund)")
            if self.formulas["account"]
            else "previous(account, 1)"
        )

    def amount(self, clocked):
        return self.among(
            [
                "sum_assured",
                "annual_premium / 12",
                "35",
                lambda: f"{self.amount(clocked)} * {self.share(clocked)}",
                lambda: f"{self.amount(clocked)} * {self.test(clocked)}",
                lambda: f"{self.amount(clocked)} * 1.03 ** {self.whole(clocked)}",
                lambda: f"({self.amount(clocked)} {self.pick('+', '-')} {self.amount(clocked)})",
                lambda: f"({self.amount(clocked)} if {self.test(clocked)} else {self.amount(clocked)})",
                lambda: self.named(self.amount(clocked)),
            ],
            clocked,
            amounts=[
                lambda: f"{self.pick('min', 'max')}({self.amount(clocked)}, 3000)",
                "sum_assured * annual_premium / 700",
                "ceil(sum_assured / 512)",
            ],
            interest=["sum_assured * interest_rate", "sum_assured * fund_return"],
            account=[self.account, self.account, lambda: f"previous({self.named(self.amount(False))}, fund)"],
            entry=[lambda: f"on_entry({self.named(self.amount(False))}, {self.pick('fund', '0', 'month')})"]
            * 3,
        )

    def some(self, names):
        chosen = self.random.sample(names, self.random.randint(1, min(2, len(names))))
        return chosen[0] if len(chosen) == 1 else chosen

    def moves(self, states):
        moves = []
        for step in self.pick([1], [1], [1, 2], [5, 2, 3]):
            forces = self.often(0.25)
            for _ in range(self.random.randint(1, 4 if step == 1 else 2)):
                move = {"name": self.pick("death", "lapse", "disability", "recovery", "claim"), "step": step}
                form = "force" if forces else self.pick("yearly", "yearly", "chance")
                scale = {"force": self.pick("", "4 * "), "chance": self.pick("", "0.1 * ", "0.1 * ")}.get(
                    form, ""
                )
                move[form] = scale + self.share(True)
                if self.often(0.7):
                    move["from"] = self.some(states)
                if self.often(0.3 if move["name"] in ("death", "lapse") else 0.9):
                    move |= {"to": self.pick(*states), "keep_clock": self.often(0.25)}
                if self.often(0.15):
                    move["cause"] = self.pick("death", "lapse", "disability", "recovery", "other")
                moves.append(move)
        self.random.shuffle(moves)
        return moves

    def payment(self, states, moves):
        payment = {"kind": self.pick(*KINDS), "amount": self.amount(True)}
        if self.often(0.5):
            move = self.pick(*moves)
            payment["on"] = self.pick(move["name"], sorted({move["name"], self.pick(*moves)["name"]}))
            payment["at"] = self.pick("start", "end", "middle", "anniversary")
            if self.often(0.3):
                payment["while"] = move.get("from", self.some(states))
        else:
            payment["at"] = self.pick("start", "start", "end", "maturity")
            if self.often(0.7):
                payment["while"] = self.some(states)
        if payment["kind"] == "expense":
            payment["inflation"] = self.pick(0, 0.04)
            if self.often(0.3):
                payment["stressed_by"] = self.pick([], ["expenses"], ["expense_inflation"])
        if self.often(0.1) and "on" not in payment and payment["at"] != "end":
            payment["due_now"] = "paid"
        return payment

    def product(self):
        states = ["active", "sick", "paid_up", "care"][
            : 1 if "states" in self.without else self.pick(1, 2, 2, 3, 4)
        ]
        moves = self.moves(states)
        product = {
            "type": "custom",
            "months": self.pick("12 * term", "12 * term - 5", "9 * term + wait"),
            "states": states,
            "moves": moves,
            "payments": {f"p{n}": self.payment(states, moves) for n in range(self.random.randint(2, 6))},
        }
        if self.often(0.7):
            product["opening_state"] = f"'{states[-1]}' if in_claim else '{self.pick(*states)}'"
        if self.often(0.7):
            product["opening_months_in_state"] = self.pick(
                "claim_months", "claim_months", "duration_months", 2
            )
        if len(states) > 1 and self.often(0.3):
            product["not_in_force"] = states[-1:]
        if "interest" in self.uses and self.often(0.3):
            product["fund_growth"] = self.pick([0.07, -0.02], "0.01 * policy_year")
        return product | {"formulas": dict(sorted(self.formulas.items(), reverse=True))}

    def tables(self):
        def rate():
            return round(self.random.uniform(0, 0.99), 3)

        def some(first):
            return [first, *sorted(self.random.sample(range(1, 16), 3))]

        first = 0 if self.flawed else -50
        return {
            "stepped": {
                "keys": ["k"],
                "match": {"k": "step"},
                "rows": [{"k": k, "v": rate()} for k in some(first)],
            },
            "sloped": {
                "keys": ["k"],
                "match": {"k": "linear"},
                "rows": [{"k": k, "v": rate()} for k in some(0.5)],
            },
            "gappy": {"keys": ["k"], "rows": [{"k": k, "v": rate()} for k in range(-3, 25) if k != 17]},
            "wide": {
                "keys": ["channel", "a", "b"],
                "match": {"a": self.pick("step", "linear"), "b": self.pick("step", "linear")},
                "rows": [
                    {"channel": channel, "a": a, "b": b, "low": rate() / 10, "high": rate()}
                    for channel in CHANNELS[self.flawed :]
                    for a in some(first)
                    for b in some(first)
                ],
            },
        }

    def terms(self):
        return {
            "product": "P",
            "issue_age": self.pick(38, 45, 52),
            "term": self.pick(1, 2, 2, 3),
            "mortality_factor": self.pick(1, 1, 40),
            "channel": self.pick(*CHANNELS, "Bank"),
            "smoker": self.pick("Y", "N"),
            "wait": self.pick(0, 1, 3, 6),
            "loading": self.pick(None, 0.1, 0.6),
        }

    def book(self, size, kinds):
        terms = [self.terms() for _ in range(kinds)]
        book = []
        for index in range(size):
            policy = {"policy_id": f"N{index}"} | terms[index % kinds]
            latest = 12 * policy["term"]
            book.append(
                policy
                | {
                    "duration_months": self.pick(0, latest - 5, *self.random.choices(range(latest + 2), k=6)),
                    "sum_assured": self.pick(0, *self.random.choices(range(1000, 20000), k=9)),
                    "annual_premium": self.random.randrange(100, 900),
                    "fund": self.pick(*[None] * self.flawed, *self.random.choices(range(5000), k=9)),
                    "in_claim": self.pick("yes", "no", "no"),
                    "claim_months": self.pick(0, 0, 1, 2, 5, 11, 30),
                    "count": self.pick(1, 1, 1, 3, 0.5, 0),
                }
            )
        return book


def random_run(seed, size=5, kinds=5, without=()):
    """A run file as a dict, and a book of `size` rows that have `kinds` sets of terms between them."""
    writer = Writer(Random(seed), seed % 3 == 0 and "flaws" not in without, without)
    pick = writer.pick
    run = {
        "valuation_date": pick(datetime.date(2026, 12, 31), datetime.date(2026, 9, 30)),
        "mortality": {"fractional_ages": pick("udd", "constant_force"), "tables": [{"table": LAW}]},
        "interest": pick(
            {"model": "yearly", "rates": [0.02, 0.07, -0.01, 0.04]},
            {"model": "normal", "mu": 0.04, "sigma": 0.15},
        ),
        "tables": writer.tables(),
        "products": {"P": writer.product()},
        "distribution": {"methods": ["normal_approximation"]},
    }
    if writer.often(0.5):
        factors = ("mortality", "lapse", "decrements", "recovery", "expenses")
        stress = {name: pick(0.6, 1.3) for name in writer.random.sample(factors, 3)}
        run["stresses"] = {"shock": stress | {"expense_inflation": pick(0, 0.01)}}
    return run, writer.book(size, kinds)


def discount_moments(interest):
    """E[v(t)] and E[v(s) v(t)] by month, for flat, yearly or white-noise interest."""
    if interest["model"] == "normal":
        years = MONTHS / 12
        mean = np.exp((interest["sigma"] ** 2 / 2 - interest["mu"]) * years)
        return mean, np.outer(mean, mean) * np.exp(interest["sigma"] ** 2 * np.minimum.outer(years, years))
    rates = np.array(interest.get("rates") or [interest["rate"]])
    monthly = (1 + rates[np.minimum(MONTHS // 12, len(rates) - 1)]) ** (-1 / 12)
    mean = np.cumprod([1, *monthly[:-1]])
    return mean, np.outer(mean, mean)


def plain(run, policy, stress=None, kind=PlainPolicy):
    mortality = standard_ultimate_rates(policy["issue_age"], policy.get("mortality_factor", 1))
    return kind(run, policy, discount_moments(run["interest"])[0], mortality, stress)


def outcomes(run, book):
    """By id: each valued policy's projection, and each rejected one's reason."""
    valued, rejected = {}, {}
    for policy in book:
        try:
            if plain(run, policy).months_left >= 0:
                valued[policy["policy_id"]] = plain(run, policy).project()
        except Rejected as reason:
            rejected[policy["policy_id"]] = str(reason)
    return valued, rejected


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return str(value) if isinstance(value, datetime.date) else json.dumps(value, ensure_ascii=False)


def save(folder, run, book=()):
    """The run file, written beside its policies."""
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(book).to_csv(folder / "policies.csv", index=False)
    path = folder / "valuation.toml"
    sections = {"policies": {"path": "policies.csv"}} | run
    path.write_text("".join(f"{key} = {as_toml(item)}\n" for key, item in sections.items()), encoding="utf-8")
    return path
