"""Words that extracts use. Values are in lower case, with nothing between words; headings have "_"."""

import re

from pipelines.readers.tabular.cells import heading_key


def heading_words(heading: str) -> str:
    """The form that patterns for headings take: "PayTerm (yrs)" is "pay_term_yrs"."""
    return heading_key(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", heading))


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _headings(words: str) -> str:
    return rf"(^|_)({'|'.join(words.split())})(s|_?(id|no|code|cd))?\d*($|_)"


IN_FORCE = _words(
    "active inforce if live alive living premiumpaying paying aktiv inkraft beitragspflichtig actif encours "
    "envigueur vigente activo activa attivo attiva actief invigore ativa ativo 有効 有效"
)
IN_FORCE_CODES = _words("a i y yes true 1 pp current open issued valid normal inf act")
"""Which mean that only in a column known to be a status."""
POLICY_ENDED = _words(
    "lapsed lapse lap surrendered surrender surr matured maturity paidup reducedpaidup rpu pu ntu nottakenup "
    "dead died deceased deathclaim storniert storno beitragsfrei racheté rachete anulada rescatada "
    "riscattata resgatada 失効 解約 退保"
)
"""Said of policies and lives alone."""
ENDED = _words(
    "death claim claimed inclaim cancelled canceled terminated expired inactive closed ended "
    "void exited notinforce outofforce suspended gekündigt tot abgelaufen beendet inaktiv résilié resilie "
    "décédé decede échu inactif cancelada fallecido vencida"
)
NO = _words("n no false f 0 none nein non") | {""}

FREQUENCIES = _words(
    "monthly quarterly halfyearly semiannual semiannually biannual annual annually yearly monatlich "
    "vierteljährlich halbjährlich jährlich mensuel mensuelle trimestriel semestriel annuel annuelle mensual "
    "trimestral semestral anual mensile trimestrale semestrale annuale mth mly qtr qly hly yly ann"
)
FREQUENCY_CODES = _words("0 1 2 3 4 6 12 00 01 02 03 04 06 a h m q s y sa hy sp single")
CURRENCIES = _words("usd eur gbp chf cad aud nzd jpy cny hkd sgd inr zar sek nok dkk pln czk huf brl mxn")

NO_HEADING = "(?!)"
OTHER_SUBJECTS = _headings(
    "agent agency broker advis[eo]r branch office region zone area district territory channel team staff "
    r"employ\w* marital smok\w* tax kyc aml resid\w* country county account child\w* depend[ae]nt credit "
    r"customer client e?mail\w* statement review contact phone mandate login portal consent newsletter grace "
    r"notice waiting commission discount expense version batch score satisfaction reins\w* fx exchange company "
    "bank marketing acquisition holiday"
)
"""Headings about something that no reserve depends on."""
OTHER_NUMBERS = _headings(
    "id no nr num number code cd class band group type category month day year pct percent rate age level tier "
    r"grade priority elapsed remaining outstanding fee charge share flag seq\w* dur\w* count rank cent(re|er)"
)
"""Headings of small whole numbers that are not a policy's periods."""
OTHER_DATES = (
    r"birth|dob|matur|expir|next|due|paid|start|issue|effective|renew|creat|updat|modif|load|print|last|prev|"
    r"prior|sign|appl|from|_to$|until|end"
)
"""Headings of dates that are not the extract's own."""
