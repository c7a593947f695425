"""A user's name for a method, a metric or a setting, shown as typed in a figure and in LaTeX.

What stands between two dollar signs is a formula, unless it cannot be one.
"""

import re

#: As in Pandoc, a dollar sign beside a number is money: `$5 or $10`, and `5$ or 10$`.
_FORMULA = re.compile(r"(?<!\\)(?!(?<=\d)\$\s)(\$[^$]+\$)(?!\d)")
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {sign: rf"\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}
#: What TeX refuses in a formula: a sign of tables or macros, or a script that is empty or double.
_NOT_TEX = re.compile(r"(?<!\\)([%&#]|[_^]\s*[_^$]|([_^])\w+\2)|\\\$")


def as_typed(name: str) -> str:
    """The name for a text of matplotlib. Apply it before adding formulas to a name."""
    return "".join(
        piece if _is_mathtext(piece) else re.sub(r"(?<!\\)\$", r"\\$", piece)
        for piece in _FORMULA.split(name)
    )


def in_figure(name: str) -> str:
    """The same for the label of a line."""
    # A legend leaves out a label that begins with an underscore. `style.legend` drops the space.
    return " " * name.startswith("_") + as_typed(name)


def in_latex(name: str) -> str:
    """The name for a cell of a LaTeX table."""
    pieces = [
        piece if _is_tex(piece) else piece.translate(str.maketrans(_ESCAPES))
        for piece in _FORMULA.split(name)
    ]
    # At the start of a row, either sign would be read as an argument of the line break before it.
    return "{}" * name.startswith(("[", "*")) + "".join(pieces)


def _is_tex(piece: str) -> bool:
    balanced = piece.count("{") == piece.count("}")
    return bool(_FORMULA.fullmatch(piece)) and balanced and not _NOT_TEX.search(piece)


def _is_mathtext(piece: str) -> bool:
    from matplotlib import rcParams
    from matplotlib.mathtext import MathTextParser

    if rcParams["text.usetex"]:
        return _is_tex(piece)
    if not _FORMULA.fullmatch(piece):
        return False
    try:
        MathTextParser("path").parse(piece)
    except ValueError:
        return False
    return True
