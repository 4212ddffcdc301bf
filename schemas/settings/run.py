"""The whole run file, and its errors in plain words."""

from datetime import date, datetime, timedelta
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BeforeValidator, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from schemas.columns import code_key
from schemas.errors import InputError, suggestion
from schemas.settings.base import Section
from schemas.settings.capital import CapitalSettings
from schemas.settings.distribution import DistributionSettings
from schemas.settings.guarantees import GuaranteeSettings
from schemas.settings.interest import MODEL_NAMES, InterestSettings
from schemas.settings.mortality import MortalitySettings
from schemas.settings.policies import PolicySettings, ReadingSettings
from schemas.settings.products import PRODUCT_TYPES, AnyProduct, ProductSettings
from schemas.settings.profit import ProfitSettings
from schemas.settings.reinsurance import TreatySettings
from schemas.settings.reserving import ReportSettings, ReserveSettings, StressSettings
from schemas.settings.tables import AnyTable, check_names
from valuation.limits import LAST_ISSUE_YEAR
from valuation.products.built_in import ProductType

AnySection = TypeVar("AnySection", bound=Section)
FORMAT = 1
"""The version of the run file and of the results folder."""


def month_end(given: Any) -> date:
    """The valuation date: a month's last day, for which the first of the next month may stand."""
    if isinstance(given, str):
        try:
            given = date.fromisoformat(given)
        except ValueError:
            raise ValueError(f'"{given}" is not a date. Write it as year-month-day: 2026-12-31.') from None
    if not isinstance(given, date) or not 1800 < given.year < LAST_ISSUE_YEAR:
        raise ValueError(f"{given} is not a date from 1801 to {LAST_ISSUE_YEAR - 1}. Write it as 2026-12-31.")
    day = given.date() if isinstance(given, datetime) else given
    if (day + timedelta(days=1)).day == 1:
        return day
    before = day.replace(day=1) - timedelta(days=1)
    if day.day != 1:
        after = (day.replace(day=28) + timedelta(days=4)).replace(day=1) - timedelta(days=1)
        raise ValueError(
            f"{day} is not the end of a month, and the projection is monthly. Use {before} or {after}."
        )
    return before


class RunSettings(Section):
    format: Annotated[int, Field(ge=1)] = FORMAT
    valuation_date: Annotated[date, BeforeValidator(month_end)]
    policies: PolicySettings = Field(default_factory=PolicySettings)
    exits: ReadingSettings | None = None
    mortality: MortalitySettings = Field(default_factory=MortalitySettings)
    interest: InterestSettings
    tables: Annotated[dict[str, AnyTable], BeforeValidator(check_names)] = Field(default_factory=dict)
    products: dict[str, AnyProduct] = Field(default_factory=dict)
    pricing: InterestSettings | None = None
    distribution: DistributionSettings | None = None
    guarantees: GuaranteeSettings | None = None
    stresses: dict[str, StressSettings] = Field(default_factory=dict)
    reinsurance: dict[str, TreatySettings] = Field(default_factory=dict)
    capital: CapitalSettings | None = None
    reserve: ReserveSettings | None = None
    profit: ProfitSettings | None = None
    report: ReportSettings = Field(default_factory=ReportSettings)

    @model_validator(mode="before")
    @classmethod
    def _is_a_known_format(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("format"), int) and given["format"] > FORMAT:
            raise ValueError(f"format {given['format']} is from a later Makeham. Upgrade to read it.")
        return given

    @model_validator(mode="after")
    def _product_codes_differ(self) -> Self:
        seen: dict[str, str] = {}
        for code in self.products:
            if seen.setdefault(code_key("product", code), code) != code:
                other = seen[code_key("product", code)]
                raise ValueError(
                    f'the products "{other}" and "{code}" differ only in case or spaces. Rename one.'
                )
        return self

    @model_validator(mode="after")
    def _lives_have_tables(self) -> Self:
        types = {product.type for product in self.products.values()}
        if not self.mortality.tables and types != {"custom"}:
            place = "mortality.tables" if "mortality" in self.model_fields_set else "mortality"
            raise ValueError(f"{place} is missing. Add it; `makeham init DIR` writes an example.")
        return self

    def all_products(self) -> dict[str, AnyProduct]:
        """The products given, then each type's name that is not the code of one."""
        taken = {code_key("product", code) for code in self.products}
        return self.products | {
            name: ProductSettings(type=name) for name in get_args(ProductType) if name not in taken
        }


def parse_settings(document: dict[str, Any], name: str) -> RunSettings:
    """Check a run file's contents. `name` starts any message."""
    return parse_section(RunSettings, document, name)


def parse_section(section: type[AnySection], document: dict[str, Any], name: str) -> AnySection:
    try:
        return section.model_validate(document)
    except ValidationError as error:
        lines = list(dict.fromkeys(map(_explain, error.errors())))
    raise InputError(f"{name}: {lines[0]}" if len(lines) == 1 else "\n  ".join([f"{name}:", *lines]))


_WANTED = {
    "float_type": "a number such as 0.04, with no quotes or % sign",
    "int_type": "a whole number, without quotes",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a section, or keys in curly brackets",
    "model_type": "a section, or keys in curly brackets",
    "finite_number": "a finite number",
}


def _explain(error: ErrorDetails) -> str:
    # pydantic adds the model's name to the path of an interest section.
    path = [
        part
        for before, part in zip(("", *error["loc"]), error["loc"], strict=False)
        if not (before in ("interest", "pricing", "earned_interest") and part in MODEL_NAMES)
    ]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    given, kind = error["input"], error["type"]
    shown = (
        f'"{given}"' if isinstance(given, str) else "this" if isinstance(given, dict | list) else str(given)
    )
    if kind == "missing" and path[-1] == "type":
        return f"{place} is missing. Give one of: {', '.join(PRODUCT_TYPES)}."
    if kind == "missing":
        return f"{place} is missing. Add it; `makeham init DIR` writes an example."
    if kind == "value_error":
        problem = str(error["ctx"]["error"])
    elif kind == "literal_error":
        choices = error["ctx"]["expected"].replace("'", '"')
        problem = f"{shown} is not {choices}.{suggestion(str(given), choices.split(chr(34))[1::2])}"
    elif kind in _WANTED:
        problem = f"{shown} should be {_WANTED[kind]}."
    else:
        problem = f"{shown} {error['msg'].partition(' ')[2]}."
    return f"{place}: {problem}" if place else problem
