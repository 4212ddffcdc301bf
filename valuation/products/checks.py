"""What `check` looks for in a definition, beyond what it takes to work it out."""

from collections.abc import Iterator

from valuation.formulas.syntax import Formula, Site, Term, likely, parse, pointed
from valuation.formulas.tables import text_code
from valuation.products.columns import ALIVE, AS_EITHER, AS_TEXT, DEAD, LIFE_STATUSES
from valuation.products.definition import BY_STATE, Definition
from valuation.products.scope import FUNCTIONS, OPENING, DefinitionError, Scope


def keyed_formulas(definition: Definition) -> Iterator[tuple[str, Formula]]:
    """Every formula but those in `formulas`, with its key."""
    keys = ("months", "opening_state", "opening_months_in_state", "fund_growth", "unit_fund")
    found = [(key, getattr(definition, key)) for key in keys]
    found += dict(definition.in_state(key, state) for key in BY_STATE for state in definition.states).items()
    for section in ("at_issue", "priced_with", "carried"):
        found += [(f"{section}.{name}", formula) for name, formula in getattr(definition, section).items()]
    for number, move in enumerate(definition.moves, 1):
        found += [(f"moves[{number}].{key}", rate) for key, rate in move.rates.items()]
    for name, payment in definition.payments.items():
        found += [
            (f"payments.{name}.amount", payment.amount),
            (f"payments.{name}.inflation", payment.inflation),
        ]
    return ((key, formula) for key, formula in found if isinstance(formula, str | int | float))


def texts_compared(definition: Definition) -> Iterator[tuple[str, Term, Site]]:
    """Each column that is compared with a text, as in `sex == 'M'`; that text; and its place."""
    named = [
        (definition.written_as.get(name, f"formulas.{name}"), formula)
        for name, formula in definition.formulas.items()
    ]
    for place, formula in (*keyed_formulas(definition), *named):
        terms = [parse(formula)]
        for term in terms:
            terms += term.args
            if term.kind in ("==", "!=", "in"):
                yield from (
                    (name.value, text, Site(place, formula, text.position))
                    for name in term.args
                    if name.kind == "name" and name.value not in definition.formulas
                    for text in term.args
                    if text.kind == "text"
                )


def names_used(scope: Scope) -> set[str]:
    """The formulas, and as "tables.NAME" the tables, that the definition's keys lead to."""
    for key, formula in keyed_formulas(scope.definition):
        if key.startswith(("at_issue.", "priced_with.")):
            scope.node(key, formula, OPENING, AS_EITHER)
        else:
            scope.node(key, formula, reading=AS_TEXT) if key == "opening_state" else scope.node(key, formula)
    scope.remember()
    return set(scope.used)


def check_definition(scope: Scope, *, is_stressed: bool = False) -> list[str]:
    """Work out every formula, used or not, and return warnings. A mistake raises DefinitionError.

    `is_stressed` says that the run changes the rates of moves, which it finds by their causes.
    """
    definition = scope.definition
    for name in (name for name in definition.tables if name in (*FUNCTIONS, "min", "max")):
        raise DefinitionError(f'tables.{name}: "{name}" is a function. Give the table another name.')
    used = names_used(scope)
    unused = [name for name in definition.formulas if name not in used]
    for name in unused:
        scope.named(name, reading=AS_EITHER)
    scope.remember()
    for name, text, site in texts_compared(definition):
        if AS_TEXT + name in LIFE_STATUSES and text_code(text.value) not in (ALIVE, DEAD):
            problem = f"in a formula, {name} is 'alive' or 'dead', however the policies spell it."
            raise DefinitionError(pointed(site.place, problem, site.formula, site.position))
    warnings = [f"formulas.{name} is never used." for name in unused if not definition.written_as]

    reached = set(_opening_states(definition))
    reached |= {later for state in reached for later in definition.causes_from(state)}
    warnings += [
        f'the state "{state}" is never reached.' for state in definition.states if state not in reached
    ]
    for name, payment in definition.payments.items():
        moves = [move for move in definition.moves if move.name in payment.on]
        if moves and not any(
            move.is_from(state) and payment.is_in(state) for move in moves for state in definition.states
        ):
            warnings.append(
                f"payments.{name} is never made: no move of its `on` leaves a state of its `while`."
            )
        is_monthly = not (payment.on or payment.states or payment.timing == "maturity")
        if is_monthly and payment.kind in ("death_benefit", "surrender"):
            warnings.append(
                f"payments.{name} is made every month. Name its move in `on`, or its states in `while`."
            )
    for number, move in enumerate(definition.moves, 1):
        if str(move.rates.get("chance")).strip() in ("mortality", "mortality_2"):
            warnings.append(
                f"moves[{number}].chance is for one month, and mortality is for a year. Use `yearly`."
            )
    for name in dict.fromkeys(
        move.name for move in definition.moves if move.cause is None and move.effective_cause == "other"
    ):
        meant = next((cause for word, cause in _LIKE_A_CAUSE.items() if word in name.casefold()), None)
        if meant or is_stressed:
            causes = f'"{meant}"' if meant else '"death", "lapse", "disability" or "recovery"'
            warnings.append(
                f'no stress or capital charge moves "{name}". Give it cause = {causes}, or cause = "other" to confirm.'
            )
    return warnings


_LIKE_A_CAUSE = {
    **dict.fromkeys(("death", "dies", "mortality"), "death"),
    **dict.fromkeys(("lapse", "surrender"), "lapse"),
    "disab": "disability",
    "recover": "recovery",
}


def _opening_states(definition: Definition) -> Iterator[str]:
    """Those that a policy can be in at the valuation date."""
    if definition.opening_state is None:
        yield definition.states[0]
        return
    states = {text_code(state): state for state in definition.states}
    waiting: list[tuple[str, Formula, Term]] = [
        ("opening_state", definition.opening_state, parse(definition.opening_state))
    ]
    seen = set()
    while waiting:
        place, formula, term = waiting.pop()
        if term.kind == "if":
            waiting += [(place, formula, branch) for branch in term.args[1:]]
        elif term.kind == "name" and term.value in definition.formulas:
            if term.value not in seen:
                seen.add(term.value)
                named = definition.formulas[term.value]
                waiting.append((f"formulas.{term.value}", named, parse(named)))
        elif term.kind == "name" and term.value in definition.states:
            problem = f"a state's name goes in quotes: '{term.value}'."
            raise DefinitionError(pointed(place, problem, formula, term.position))
        elif term.kind not in ("text", "number"):
            yield from definition.states
        elif text_code(term.value) in states:
            yield states[text_code(term.value)]
        else:
            hint = (
                likely(str(term.value), definition.states)
                or f" The states are: {', '.join(definition.states)}."
            )
            raise DefinitionError(
                pointed(place, f"this is not a state of the product.{hint}", formula, term.position)
            )
