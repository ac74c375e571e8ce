"""Define the tables of model.sqlite, and the views that unfold them. See docs/sqlite.md."""

from knflow.estimate.tables import DECIMALS
from knflow.text.specials import BEGIN, END

VERSION = 2
APPLICATION_ID = 0x4B4E464C  # "KNFL"
PAGE_SIZE = 1 << 14
PART_SUCCESSORS = 64  # A context with more than these spans several rows.
LOG10_SCALE = 10**DECIMALS
RANKING_SCALE = 1 << 40  # A sum of float32 values is a whole number of these steps, in practice.
FLOAT32_SPLITTER = (1 << 29) + 1  # A double has 29 bits more than a float32.
MINUS_INFINITY = "-9e999"  # SQL and JSON have no word for it, but this number overflows to it.
# To look up many texts at once: a JSON list of their starts and sizes, and then all their bytes.
KEYS = "json_each(?) AS place"
KEY = "CAST(substr(?, (place.value >> 32) + 1, place.value & 4294967295) AS TEXT)"

TABLES = {
    "vocabulary": """(
  id INTEGER PRIMARY KEY,
  token TEXT
) WITHOUT ROWID""",
    "contexts": f"""(
  context TEXT,
  part INTEGER,          -- From 0. Each part holds up to {PART_SUCCESSORS} successors.
  n INTEGER,
  suffix_start INTEGER,  -- The bytes of the context before its second token.
  backoff INTEGER,       -- The log10 back-off weight times 10^{DECIMALS}. NULL is minus infinity.
  sums TEXT,             -- JSON: 4 start and 4 middle counts. Empty if they follow from this row.
  successors TEXT,       -- JSON: [id, log10 probability times 10^{DECIMALS}, count, ends] each.
  PRIMARY KEY (context, part)
) WITHOUT ROWID""",
    "rankings": """(
  context TEXT PRIMARY KEY,
  precise TEXT,  -- JSON: [id, log10 probability times 2^40] each, from the most probable down.
  fast TEXT      -- The same, from the most frequent down.
) WITHOUT ROWID""",
}

_SUCCESSORS = """
FROM contexts AS c
CROSS JOIN json_each(c.successors) AS s
CROSS JOIN vocabulary AS v ON v.id = json_extract(s.value, '$[0]')"""
_COUNT, _CONTINUATIONS = 2, 3  # Places in a successor's array.


def _field(place: int) -> str:
    return f"json_extract(s.value, '$[{place}]')"


def _context_counts(field: int, first_sum: int, is_known: bool) -> str:
    """Return the SQL of the view `start_counts` or `middle_counts`.

    It adds up the place `field` of a context's successors, unless the column `sums` has the
    results, from the place `first_sum`. Without `is_known`, the view has no rows.
    """

    def summed(place: int, term: str) -> str:
        stored = f"json_extract(c.sums, '$[{first_sum + place}]')"
        found = f"(SELECT sum({_field(field)}{term}) FROM json_each(c.successors) AS s)"
        return f"CAST(CASE c.sums WHEN '' THEN {found} ELSE {stored} END AS INTEGER)"

    total, once, twice, more = map(summed, range(4), ("", " = 1", " = 2", " > 2"))
    return f"""
SELECT n, context, total, CAST(n1 + n2 + n3_plus AS INTEGER) AS distinct_tokens, n1, n2, n3_plus
FROM (
  SELECT c.n, c.context,
    {total} AS total,
    {once} AS n1,
    {twice} AS n2,
    {more} AS n3_plus
  FROM contexts AS c WHERE c.part = 0)
WHERE {"total > 0" if is_known else "0"}"""


def model_views(boundaries: bool, has_sums: bool) -> dict[str, str]:
    """Return the SQL of the n-grams' views, by name. Each CAST gives its column a type.

    Without `boundaries`, the view `ngrams` leaves out <s> and </s>. `has_sums` is false for a model
    that no longer knows its start and middle counts.
    """
    listed = "" if boundaries else "\nWHERE v.id NOT IN (1, 2)"
    # <s> follows nothing, so its stored count is 0. It occurs as often as </s>, which comes next.
    of_end = f"json_extract(c.successors, '$[{END}][{_COUNT}]')"
    count = f"CASE WHEN c.n = 1 AND v.id = {BEGIN} THEN {of_end} ELSE {_field(_COUNT)} END"
    backoff = f"coalesce(backoff / {LOG10_SCALE}.0, {MINUS_INFINITY})"
    return {
        "ngrams": f"""
SELECT c.n, c.context, v.token, CAST({count} AS INTEGER) AS count,
  CAST({_field(1)} / {LOG10_SCALE}.0 AS REAL) AS log10_probability{_SUCCESSORS}{listed}""",
        "backoffs": f"""
SELECT n, context, CAST({backoff} AS REAL) AS log10_backoff FROM contexts WHERE part = 0""",
        "start_counts": _context_counts(_COUNT, 0, has_sums),
        "middle_counts": _context_counts(_CONTINUATIONS, 4, has_sums),
        "end_counts": f"""
SELECT c.n, c.context, v.token, CAST({_field(_CONTINUATIONS)} AS INTEGER) AS count{_SUCCESSORS}
WHERE {_field(_CONTINUATIONS)} > 0""",
    }
