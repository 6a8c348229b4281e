"""What the cells of a table that are not numbers mean."""

import re

from torchfp.utils import numerals

# The spellings of pandas, R, SAS, Stata, SQL dumps, C libraries and spreadsheets' errors in several languages.
_MISSING = re.compile(
    r"|\?+|[-–—−]+|\.+|…|[+-]?nan(\(\w*\))?|-?1\.#(ind|qnan)\d*|n[./]?a\.?|n[./]d\.?|k\.a\.|<n/?a>|na_\w+_|nat|\\n"
    r"|[(<\[]?(null|none|nil|missing|blank|empty|unknown|undefined)[)>\]]?|not (available|applicable)"
    r"|#n/a n/a|#n[av]|#\w/\w|#[¡¿]?[^\W\d][\w/]*[!?]|err:\d{3}",
    re.IGNORECASE,
)
# Among words, these may as well be meant: a severity, a sign, an answer, sodium, a name.
_MAY_BE_MEANT = re.compile(r"(?i:none|nil|blank|empty|unknown|undefined|not applicable|-)|Na|Nan|[Nn]at")
_TRUE_AND_FALSE = (("true", "false"), ("wahr", "falsch"), ("vrai", "faux"), ("verdadero", "falso"))
TRUTH = {word: float(1 - k) for pair in _TRUE_AND_FALSE for k, word in enumerate(pair)}
# As the values of one column, these pairs are booleans too.
ANSWERS = (("yes", "no"), ("t", "f"), ("y", "n"))
BOOLEANS = TRUTH | {word: float(1 - k) for pair in ANSWERS for k, word in enumerate(pair)}
_TOTAL = re.compile(
    r"(.*\W)?(sub-?)?(totals?|totale|totaal|sum|summe|gesamt\w*|insgesamt|somme|suma|итого|всего|合计|总计|合計|รวม)(\W.*)?|[Σ∑]",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(all|overall|mean|average|avg|mittelwert|moyenne)\W*", re.IGNORECASE)
_AMOUNT = re.compile(
    r"[-+−(]*([A-Z]{0,2}[$€£¥₹฿]|USD|EUR|GBP|CHF)?[-+−\s]*[.,]?\d[\d.,'\s]*"
    r"(?!(st|nd|rd|th)$)([%‰$€£¥₹฿)-]|°?[^\W\d]+(/\w+)?)?"
)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?|\d{1,4}[./]\d\d?[./]\d{1,4}(\s.*)?|\d\d?-\w{2,3}-\d{4}|\d\d?:\d\d.*")
_UNIT = re.compile(r"[(\[].*[)\]]|[-%$€£]?|°[CF]|([kcmµn]?[gmslLWJNV]|h|min|t|K|Pa|Hz|mol|USD|EUR)[23²³]?(/\w+)?")
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|index|idx|row|row[\W_]?(id|no|num|number)|no\.|nr\.?|#|level_\d|unnamed: [\d.]+)|.*[a-z]I[dD]"
)


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or one of the usual marks of a missing value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def may_be_meant(mark: str) -> bool:
    """Whether a mark of a missing value is also an ordinary word."""
    return _MAY_BE_MEANT.fullmatch(mark) is not None


def is_truth(cell: str) -> bool:
    return cell.strip().casefold() in TRUTH


def says_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell.strip()) is not None


def says_summary(cell: str) -> bool:
    """Whether the cell names a total, or is a word such as `All` or `Mean`, which proves nothing by itself."""
    return says_total(cell) or _SUMMARY.fullmatch(cell.strip()) is not None


def is_amount(cell: str) -> bool:
    """Whether the cell is a number with a currency, a percent sign or a unit."""
    return _AMOUNT.fullmatch(cell.strip()) is not None and not is_date(cell)


def is_name(cell: str) -> bool:
    """Whether the cell is a word, a date or a range such as 10-19, and not a fraction, a formula or an amount."""
    has_word = any(map(str.isalpha, cell)) and not is_amount(cell)
    return has_word or is_date(cell) or re.fullmatch(r"\d+[-–]\d+", cell.strip()) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell.strip()) is not None


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell.strip()) is not None


def is_numeral(cell: str) -> bool:
    """Whether the cell is a number, or digits and signs that may be a damaged one."""
    return numerals.is_number(cell) or re.fullmatch(r"\W*\d[\W\d_]*", cell) is not None


def has_loose_number(cell: str) -> bool:
    """Whether the cell has a number among words, as in "about 14"."""
    return re.search(r"(^|\s)[-+~<>$€£]*\d", cell) is not None and not is_unit(cell)


def is_identifier(name: str) -> bool:
    """Whether a column's name says that it tells the rows apart."""
    return _IDENTIFIER.fullmatch(name) is not None
