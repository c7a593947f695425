"""The flags that `sbmd_jax.data.read` takes under the same names, and the task of each model."""

import argparse
from typing import Literal

Flags = dict[str, dict]

TASKS: dict[str, Literal["regression", "classification", "portfolio"]] = {
    "svm": "classification",
    "logistic": "classification",
    "lasso": "regression",
    "group-lasso": "regression",
    "portfolio": "portfolio",
}
FILE_HELP = "CSV, TSV, Excel, Parquet, LIBSVM or NumPy; may be packed"

_SWITCH = argparse.BooleanOptionalAction
_LIST = {"metavar": "A,B", "action": "append"}

COLUMNS: Flags = {
    "target": {"metavar": "COLUMN", "help": "a name, or a number from 1 (default: the last)"},
    "features": {**_LIST, "help": "use only these columns"},
    "ignore": {**_LIST, "default": [], "help": "leave these out"},
    "categories": {**_LIST, "default": [], "help": "these hold categories, even if numbers"},
    "positive": {"metavar": "LABEL", "help": "the class that counts as +1, against all others"},
}
FORMAT: Flags = {
    "drop_missing": {"action": "store_true", "help": "leave out rows with missing values"},
    "prices": {"action": _SWITCH, "help": "whether values are prices, not price relatives"},
    "returns": {"choices": ("fraction", "percent", "log"), "help": "values are such returns"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, or its number (default: the first)"},
    "header": {"action": _SWITCH, "help": "whether the first row holds names"},
    "skip_rows": {"metavar": "N", "type": int, "default": 0, "help": "lines to skip at the top"},
    "skip_footer": {"metavar": "N", "type": int, "help": "rows to skip at the bottom"},
    "delimiter": {"metavar": "CHAR", "help": "the character between cells, or 'tab'"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: '.' or ','"},
    "encoding": {"metavar": "NAME", "help": "the text's encoding, such as cp1251"},
}
LIBSVM: Flags = {
    "index_base": {"type": int, "choices": (0, 1), "help": "the first index of a LIBSVM file"},
}


def add_group(parser: argparse.ArgumentParser, title: str, flags: Flags) -> None:
    group = parser.add_argument_group(title)
    for name, settings in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def values(args: argparse.Namespace, flags: Flags) -> dict:
    return {name: getattr(args, name) for name in flags}
