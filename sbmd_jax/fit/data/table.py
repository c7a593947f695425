"""From a table's columns to features and a target."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from sbmd_jax.fit.data import clocks, features, roles
from sbmd_jax.fit.data.cells import fold
from sbmd_jax.fit.data.columns import ColumnFinder, choose, follow
from sbmd_jax.fit.data.dataset import Name, Options, Parsed, Schema, listing
from sbmd_jax.fit.data.grid import Grid, text_grid
from sbmd_jax.fit.data.layout import find_layout
from sbmd_jax.fit.data.source import Utf8Text

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?")
_PERCENT_NAME = re.compile(r"%|percent|(?<![a-z])pct(?![a-z])")


def parse_text(source: Utf8Text, options: Options, like: Schema | None, notes: list[str]) -> Parsed:
    """Read delimited text."""
    layout = find_layout(source.content, options, notes)
    verbatim = []
    if options.task == "classification":  # Labels keep their spelling, so guess where they are.
        names = [fold(name) for name in layout.header or ()]
        named = [j for j, name in enumerate(names) if name == fold(str(options.target))]
        verbatim = [min(named[0], layout.width - 1) if named else layout.width - 1]
    return parse_grid(text_grid(source, layout, options, verbatim, notes), options, like, notes)


def parse_grid(grid: Grid, options: Options, like: Schema | None, notes: list[str]) -> Parsed:
    columns = ColumnFinder(_unique_names(grid))
    aside = roles.bookkeeping(grid, portfolio=options.task == "portfolio")
    if like is None:
        chosen, target = _choose(grid, columns, aside, options, notes)
        categories = _find_categories(grid, columns, chosen, aside, options)
        chosen = [j for j in chosen if aside.get(j) != "a different text in each row"]
        roles.note_columns(grid, columns, aside, {*chosen, target}, notes)
        if not chosen:
            raise ValueError(
                f"no column of {listing(columns.names)} is left as a feature, since text that "
                "differs in each row only names the rows. Check --target and --delimiter."
            )
        inputs = columns.pick(np.array(chosen))
    else:
        places, target = follow(columns, like)
        chosen = places.tolist()
        target = target if options.labelled else None
        inputs = like.inputs
        categories = like.categories

    numeric = [j for j, name in zip(chosen, inputs, strict=True) if name not in categories]
    if options.task == "regression" and target is not None:
        numeric.append(target)
    decimal = options.decimal or features.decimal_mark(grid, numeric)
    if decimal == "," and not options.decimal:
        notes.append("Numbers are read with a decimal comma.")
    if decimal != grid.decimal:
        grid.make_text(j for j in numeric if grid.columns[j].dtype.kind == "f")
    if options.skip_footer is None:
        _refuse_labelled_totals(grid)

    values: dict[int, np.ndarray] = {}
    percent = []
    for j in numeric:
        name = columns.names[j]
        remedy = _remedy_for_words(options, is_target=j == target)
        values[j], unit = features.numbers_of(grid, j, name, decimal, remedy, is_target=j == target)
        in_name = options.task != "portfolio" and _PERCENT_NAME.search(fold(str(name)))
        if unit == "%" and not in_name:
            values[j] = values[j] / 100
            percent.append(name)
    _note_percentages(percent, [columns.names[j] for j in numeric], like, notes)
    if options.skip_footer is None:
        _refuse_sums(grid, list(values.values()))
    for j, name in zip(chosen, inputs, strict=True):
        if name in categories:
            values[j] = features.codes_of(grid, j, name, categories[name], notes)
            if like is None:
                levels = listing(categories[name])
                notes.append(f"Column {name!r} becomes a feature for each of {levels}.")

    y = None
    if target is not None:
        y = values[target].astype(float) if target in values else grid.text(target).cells()
    dates = clocks.dates_of(grid, aside, chosen, notes) if options.task == "portfolio" else None
    schema = Schema(
        inputs=inputs,
        target=None if target is None else columns.names[target],
        columns=columns.names,
        categories=categories,
        percent=tuple(percent),
    )
    X = np.array([values[j] for j in chosen], float).T
    return Parsed(X, y, schema, grid.lines, dates, grid.unit)


def _unique_names(grid: Grid) -> Sequence[Name]:
    """A column with no name goes by its number, and a repeated name gains it."""
    if grid.names is None:
        return range(1, len(grid.columns) + 1)
    counts = Counter(grid.names)
    return tuple(
        f"column {j}" if not name else f"{name} (column {j})" if counts[name] > 1 else name
        for j, name in enumerate(grid.names, 1)
    )


def _choose(
    grid: Grid, columns: ColumnFinder, aside: dict[int, str], options: Options, notes: list[str]
) -> tuple[list[int], int | None]:
    if options.task == "portfolio":
        chosen, _ = choose(columns, options, has_target=False, aside=aside)
        return (chosen if options.features else roles.assets(columns, chosen, notes)).tolist(), None
    if options.target is None:
        taken = {*aside, *columns.find_all(options.ignore, "--ignore")}
        taken |= {*columns.find_all(options.features or (), "--features")}
        free = [j for j in range(len(grid.columns)) if j not in taken]
        if (named := roles.named_target(columns, free, notes)) is not None:
            options = options._replace(target=named + 1)
    chosen, target = choose(columns, options, has_target=True, aside=aside)
    return chosen.tolist(), target


def _find_categories(
    grid: Grid, columns: ColumnFinder, chosen: list[int], aside: dict[int, str], options: Options
) -> Mapping[Name, Sequence[str]]:
    """The categories of each column of words. One whose words name the rows joins `aside`."""
    asked = columns.find_all(options.categories, "--categories")
    if unused := [columns.names[j] for j in asked if j not in chosen]:
        raise ValueError(f"--categories names {listing(unused)}, which is not among the features.")
    categories = {}
    for j in chosen:
        if j in asked or (options.task != "portfolio" and features.holds_words(grid, j)):
            name = columns.names[j]
            if aside.get(j) == "dates" and j not in asked:
                raise ValueError(
                    f"column {name!r} holds dates. Turn them into numbers, or name the column in "
                    "--categories."
                )
            levels = features.categories_of(grid, j, name, asked=j in asked)
            if levels is None:
                aside[j] = "a different text in each row"
            else:
                categories[name] = levels
    return categories


def _remedy_for_words(options: Options, *, is_target: bool) -> str:
    if is_target:
        return "Choose a numeric --target, or use svm or logistic for classes."
    if options.task == "portfolio":
        return "A portfolio needs a column of prices for each asset. Leave out text with --ignore."
    return "The training file has numbers there."


def _note_percentages(
    percent: list[Name], numeric: list[Name], like: Schema | None, notes: list[str]
) -> None:
    if percent:
        notes.append(f"The percentages in {listing(percent)} are read as fractions: 5% is 0.05.")
    if bare := [name for name in numeric if like and name in like.percent and name not in percent]:
        notes.append(
            f"The training file had % signs in {listing(bare)}, and this has none. Its values "
            "must be fractions: 0.05 for 5%."
        )


def _refuse_labelled_totals(grid: Grid) -> None:
    for j in filter(grid.is_text, range(len(grid.columns))):
        column = grid.columns[j]
        if _TOTAL.fullmatch(fold(column[-1])) and (column == column[-1]).sum() == 1:
            raise _totals(grid)


def _refuse_sums(grid: Grid, columns: list[np.ndarray]) -> None:
    """Stop at a last row that sums the rows above it."""
    if len(grid.lines) <= 5:
        return
    telling = 0
    for column in columns:
        last = float(column[-1])
        above = column[:-1].astype(float)
        with np.errstate(all="ignore"):
            if not np.isnan(last) and not np.isclose(last, np.nansum(above), rtol=1e-6, atol=0):
                return
        telling += abs(last) > np.abs(above).max()
    if telling >= 2:
        raise _totals(grid)


def _totals(grid: Grid) -> ValueError:
    return ValueError(
        f"{grid.place(-1)} looks like a row of totals. Pass --skip-footer 1 to leave it out, or "
        "--skip-footer 0 if it is data."
    )
