"""JSON files of limited depth."""

import json
import re
from typing import Any

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_nesting
from hbjax.support.files.source import Source
from hbjax.support.files.text import decoded

_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def load_json(source: Source, encoding: str | None) -> Any:
    text = "".join(decoded(source, encoding))
    brackets = np.frombuffer(_STRING.sub("", text).encode().translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    check_nesting(source, int(np.cumsum(steps, dtype=np.int32).max(initial=0)))
    # jsonlab, which MATLAB programs use, writes the numbers that JSON lacks as these strings.
    for name, number in (("_NaN_", "NaN"), ("_Inf_", "Infinity"), ("-_Inf_", "-Infinity")):
        text = text.replace(f'"{name}"', number)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        message = f"this JSON is damaged or cut short ({error.msg}). Copy or save it again."
        raise FileError(f"{source}, line {error.lineno}", message) from None
