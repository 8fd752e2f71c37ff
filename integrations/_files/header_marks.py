"""What survey tools write in the further rows of a header."""

import re

_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")


def is_import_id(text: str) -> bool:
    """Whether the text is an import ID, which Qualtrics writes in its last header row."""
    return _IMPORT_ID.match(text) is not None


def is_response_mark(text: str) -> bool:
    """Whether SurveyMonkey writes this text in the second header row of a one-column question."""
    return text.strip() in ("Response", "Open-Ended Response")
