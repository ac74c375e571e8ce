"""The tables and views of model.sqlite. See docs/sqlite.md.

There is one stored row per context, with its numbers as a JSON array. The views unfold them.

    contexts.data = [[ids], log10 back-off, [starts], [middles], [[id, log10 p, count, ends], …]]
    rankings.data = [[id, probability, id, probability, …] precise, [the same] fast]
"""

VERSION = 1
APPLICATION_ID = 0x4B4E464C  # "KNFL"

TABLES: dict[str, dict[str, type]] = {
    "metadata": {"key": str, "value": str},
    "vocabulary": {"id": int, "token": str},
    "contexts": {"id": int, "n": int, "context": str, "data": str},
    "rankings": {"id": int, "data": str},
}

_SUCCESSORS = """
FROM contexts AS c
CROSS JOIN json_each(c.data, '$[4]') AS s
CROSS JOIN vocabulary AS v ON v.id = json_extract(s.value, '$[0]')"""


def _context_counts(at: int) -> str:
    total, once, twice, more = (f"json_extract(data, '$[{at}][{k}]')" for k in range(4))
    return f"""
SELECT n, context, {total} AS total, {once} + {twice} + {more} AS distinct_tokens,
       {once} AS n1, {twice} AS n2, {more} AS n3_plus
FROM contexts WHERE {total} > 0"""


def _predictions(at: int) -> str:
    return f"""
SELECT c.context, e.key / 2 + 1 AS rank, v.token,
       json_extract(r.data, '$[{at}][' || (e.key + 1) || ']') AS probability
FROM contexts AS c
CROSS JOIN rankings AS r ON r.id = c.id
CROSS JOIN json_each(r.data, '$[{at}]') AS e
CROSS JOIN vocabulary AS v ON v.id = e.value
WHERE e.key % 2 = 0"""


def model_views(boundaries: bool) -> dict[str, str]:
    listed = "" if boundaries else "\nWHERE v.id NOT IN (1, 2)"
    return {
        "ngrams": f"""
SELECT c.n, c.context, v.token, json_extract(s.value, '$[2]') AS count,
       json_extract(s.value, '$[1]') * 1.0 AS log10_probability{_SUCCESSORS}{listed}""",
        "backoffs": """
SELECT n, context, json_extract(data, '$[1]') * 1.0 AS log10_backoff FROM contexts""",
        "start_counts": _context_counts(2),
        "middle_counts": _context_counts(3),
        "end_counts": f"""
SELECT c.n, c.context, v.token, json_extract(s.value, '$[3]') AS count{_SUCCESSORS}
WHERE json_extract(s.value, '$[3]') > 0""",
    }


INDEX_VIEWS = {"predictions": _predictions(0), "fast_predictions": _predictions(1)}
