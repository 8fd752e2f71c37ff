"""What survey tools write in the further rows of a header."""

import re

_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")


def is_import_id(text: str) -> bool:
    """Qualtrics' last row."""
    return _IMPORT_ID.match(text) is not None


def is_response_mark(text: str) -> bool:
    """SurveyMonkey's second row, under a question with one column."""
    return text.strip() in ("Response", "Open-Ended Response")
