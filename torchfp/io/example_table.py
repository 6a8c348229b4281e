"""Examples from a table: to train on, or to predict with the columns of a training file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from torchfp import numerals
from torchfp.io import labels, limits, patterns, words
from torchfp.io.columns import Cells, read_cells
from torchfp.io.examples import LabelledData, NewData
from torchfp.io.features import Encoder, Encoding, Gaps, Mark
from torchfp.io.table import Table, TextOptions
from torchfp.io.table_head import may_be_header
from torchfp.io.totals import without_totals
from torchfp.names import name_key
from torchfp.quoting import listed, shown

Key = str | int
Missing = Literal["error", "drop", "mean", "median", "keep"]
ROW_LABELS = "row"  # the name of an index that has none


@dataclass(frozen=True)
class MissingValues:
    """Here `mean` and `median` leave NaN, as `keep` does: what fills it depends on the rows that train."""

    policy: Missing = "error"
    marks: Sequence[Mark] | None = None

    def __post_init__(self) -> None:
        if self.policy not in get_args(Missing):
            raise ValueError(f"missing must be one of {', '.join(get_args(Missing))}, not {self.policy!r}")


class ExampleTable:
    """Adds to `notes` whatever it leaves out or assumes."""

    def __init__(self, table: Table, missing: MissingValues, notes: list[str]) -> None:
        if table.counting_line:
            raise may_be_header(table.counting_line)
        self._table, self._policy, self._notes = table, missing.policy, notes
        self._gaps = Gaps(missing.marks)
        self._encoder = Encoder(table, self._gaps, notes)

    def for_training(self, label: Key | None, ignore: Sequence[Key], categorical: Sequence[Key]) -> LabelledData:
        table = self._table
        ignored, forced = ({_find_column(table, key) for key in keys} for keys in (ignore, categorical))
        columns = [j for j in range(table.width) if j not in ignored]
        if len(columns) < 2:
            raise ValueError("a table needs a label column and at least one other; is the delimiter right?")
        target = labels.named_label(table, columns) if label is None else _find_column(table, label)
        unforced = [j for j in columns if j not in forced] or columns
        cells = self._read([*ignored, *forced, *(labels.candidates(table, unforced) if target is None else [target])])
        if target is None:
            target = labels.guess_label(table, without_totals(cells, None, []), unforced, self._notes)
        cells = without_totals(cells, target, self._notes)
        names = table.names or [""] * table.width
        encodings = [Encoding(name or None, "label" if j == target else "ignored") for j, name in enumerate(names)]
        used = self._encoder.choose_all(cells, [j for j in columns if j != target], forced)
        self._note_odd_columns(cells, used)

        cells = self._without_gaps(self._with_labels(cells, target), used)
        for j, encoding in used.items():
            if encoding.kind == "category" and self._encoder.gaps(cells.columns[j], encoding).any():
                used[j] = replace(encoding, values=(*encoding.values, ""))
            encodings[j] = used[j]
        return LabelledData(
            self._features(cells, used),
            labels.read_labels(table, cells, target, self._notes),
            feature_names(encodings) if table.names or any(each.values for each in encodings) else None,
            table.names[target] if table.names else target,
            lines=cells.lines,
            encodings=tuple(encodings),
            identifiers=self._identifiers(cells, sorted(ignored - {target})),
        )

    def for_prediction(self, encodings: Sequence[Encoding], classes: Sequence[str]) -> NewData:
        found = self._places(encodings)
        used = {j: encodings[k] for k, j in sorted(found.items()) if encodings[k].kind not in ("label", "ignored")}
        target = next((j for k, j in found.items() if encodings[k].kind == "label"), None)
        others = [j for j in range(self._table.width) if j not in used and j != target]
        verbatim = [j for j in range(self._table.width) if j not in used or used[j].kind == "category"]
        cells = self._without_gaps(without_totals(self._read(verbatim), target, self._notes), used)
        actual = self._known_labels(cells, target, classes)
        return NewData(self._features(cells, used), actual, cells.lines, self._identifiers(cells, others))

    def _read(self, verbatim: Sequence[int]) -> Cells:
        cells = read_cells(self._table, verbatim)
        self._notes += self._table.skipped(cells.lines.tolist())
        # Two files that were joined. A column of numbers would show it, but one of categories would not.
        names = self._table.names or []
        if names and (again := np.all([c.holds([n]) for c, n in zip(cells.columns, names, strict=True)], 0)).any():
            raise ValueError(f"line {cells.lines[again.argmax()]} repeats the header; delete it")
        return cells

    def _places(self, encodings: Sequence[Encoding]) -> dict[int, int]:
        """For each column of the training file that this one has, its position here."""
        own, wanted = self._table.names, [each.name or "" for each in encodings]
        needed = [k for k, each in enumerate(encodings) if each.kind not in ("label", "ignored")]
        if not own or not any(wanted):
            return self._places_by_position(encodings, needed)
        unlabelled = [k for k, each in enumerate(encodings) if each.kind != "label"]
        for layout in range(len(encodings)), unlabelled:
            if own == [wanted[k] for k in layout]:
                return {k: j for j, k in enumerate(layout)}
        key = name_key(own, wanted)
        keys, wanted_keys = [key(name) for name in own], [key(name) for name in wanted]
        for k in needed:
            if wanted_keys[k] not in keys:
                raise ValueError(
                    f"the classifier needs the column {shown(wanted[k])}, but there is only {listed('', own)}"
                )
            if keys.count(wanted_keys[k]) + wanted_keys.count(wanted_keys[k]) > 2:
                raise ValueError(f"two columns are named {shown(wanted[k])}, so they cannot be matched by name")
        if extra := [name for name, each in zip(own, keys, strict=True) if each not in wanted_keys]:
            self._notes.append(f"not used, as the training file has no such column: {listed('', extra)}")
        return {k: keys.index(each) for k, each in enumerate(wanted_keys) if each in keys}

    def _places_by_position(self, encodings: Sequence[Encoding], needed: list[int]) -> dict[int, int]:
        unlabelled = [k for k, each in enumerate(encodings) if each.kind != "label"]
        for layout in range(len(encodings)), unlabelled, needed:
            if len(layout) == self._table.width:
                if any(each.name for each in encodings):
                    order = listed("", [encodings[k].name or "" for k in layout])
                    self._notes.append(f"there is no header, so the columns are taken to be {order}")
                return {k: j for j, k in enumerate(layout)}
        raise ValueError(
            f"it has {self._table.width} columns, but the training file has {len(unlabelled)} and a label, "
            "and there are no names to match them by"
        )

    def _note_odd_columns(self, cells: Cells, used: dict[int, Encoding]) -> None:
        for j, encoding in used.items():
            title, name = self._table.describe(j), encoding.name or ""
            advice = f"pass ignore=[{encoding.name or j!r}] if it is not one"
            if encoding.kind == "number" and patterns.numbers_rows(cells.columns[j].numbers, name):
                self._notes.append(f"{title} is used as a feature, but seems only to number the rows; {advice}")
            elif name.casefold() in ("id", "index") or (self._table.names and not name):
                self._notes.append(f"{title} is used as a feature; {advice}")
        if cells.row_labels and max(cells.row_labels.word_counts().values(), default=0) > 1:
            self._notes.append(
                "the first column is taken as the rows' labels, though its words repeat; "
                "pass row_labels=False if it is data"
            )

    def _with_labels(self, cells: Cells, target: int) -> Cells:
        column = cells.columns[target]
        meant = self._gaps.meant(column, is_label=True)
        gaps = self._gaps.of_numbers(column) if column.is_numeric() else self._gaps.of_words(column, meant)
        if meant and len(set(column.take(~gaps).word_counts())) > 2:
            self._notes.append(
                f"the label {listed('', meant)} is read as a class; missing_marks= lists the marks of missing values"
            )
        if not gaps.any():
            return cells
        lines, mark = cells.lines[gaps].tolist(), column.text(int(gaps.argmax()))
        if self._policy == "error":
            hint = "; if it is a class, pass missing_marks=[]" if mark and not column.is_numeric() else ""
            raise ValueError(
                f"line {lines[0]}: the label is missing ({shown(mark)}){_and_others(lines)}; "
                f"pass missing='drop' to leave out such rows{hint}"
            )
        self._notes.append(f"left out, as the label is missing: {listed('line', lines)}")
        return _remaining(cells, gaps)

    def _known_labels(self, cells: Cells, target: int | None, classes: Sequence[str]) -> list[str | None]:
        if target is None:
            return [None] * len(cells.lines)
        column = cells.columns[target]
        gaps = self._gaps.of_numbers(column) if column.is_numeric() else self._gaps.of_words(column, classes)
        if gaps.any() and not gaps.all():
            self._notes.append(f"not scored, as the label is missing: {listed('line', cells.lines[gaps].tolist())}")
        known = set(classes)
        # pandas writes True where R and spreadsheets write TRUE.
        truths = {name.casefold(): name for name in classes if words.is_truth(name)}

        def label(row: int) -> str:
            text, number = column.text(row), column.numbers[row]
            if text in known:
                return text
            return numerals.as_text(number) if abs(number) < 2**53 else truths.get(text.casefold(), text)

        return [None if gaps[row] else label(row) for row in range(len(gaps))]

    def _without_gaps(self, cells: Cells, used: dict[int, Encoding]) -> Cells:
        """Refuses, drops or announces the missing values of features."""
        found = {j: gaps for j, each in used.items() if (gaps := self._encoder.gaps(cells.columns[j], each)).any()}
        if not found:
            return cells
        rows = np.any(list(found.values()), axis=0)
        lines, first = cells.lines[rows].tolist(), int(rows.argmax())
        if self._policy == "error":
            j = next(j for j, gaps in found.items() if gaps[first])
            mark = cells.columns[j].text(first)
            hint = "; if it is a category, pass missing_marks=[]" if mark and used[j].kind == "category" else ""
            raise ValueError(
                f"line {lines[0]}, {self._table.describe(j)}: the value is missing ({shown(mark)})"
                f"{_and_others(lines)}; pass missing='drop' to leave out such rows, "
                f"or missing='mean' or 'median' to fill them in{hint}"
            )
        where = listed("column", [(self._table.names or [])[j] if self._table.names else j for j in found])
        if self._policy == "drop":
            self._notes.append(f"left out for missing values in {where}: {listed('line', lines)}")
            return _remaining(cells, rows)
        fates = ["numbers stay NaN" if self._policy == "keep" else f"numbers get the training rows' {self._policy}"]
        fates = fates * any(used[j].kind != "category" for j in found)
        fates += ["a missing category is one of its own"] * any(used[j].kind == "category" for j in found)
        self._notes.append(f"values are missing in {where} on {listed('line', lines)}; {', and '.join(fates)}")
        return cells

    def _features(self, cells: Cells, used: dict[int, Encoding]) -> np.ndarray:
        widths = [len(each.feature_names(0)) for each in used.values()]
        if sum(widths) > len(widths) and 8 * len(cells.lines) * (sum(widths) - len(widths)) > limits.MAX_UNPACKED_BYTES:
            raise ValueError(f"its categories make {sum(widths):,} features, too many to hold; ignore= leaves some out")
        features = np.zeros((len(cells.lines), sum(widths)))
        for (j, encoding), width, end in zip(used.items(), widths, np.cumsum(widths), strict=True):
            self._encoder.encode(cells, j, encoding, features[:, end - width : end])
        return features

    def _identifiers(self, cells: Cells, columns: Sequence[int]) -> dict[str, list[str]]:
        named = {self._table.corner or ROW_LABELS: cells.row_labels} if cells.row_labels else {}
        for j in columns:
            name = self._table.names and self._table.names[j]
            named[name if name and name not in named else f"column {j}"] = cells.columns[j]
        return {name: [column.text(row) for row in range(len(cells.lines))] for name, column in named.items()}


def open_like(text: bytes, options: TextOptions, encodings: Sequence[Encoding]) -> Table:
    """The table, whose header is known by the names of the training file's features."""
    names = [each.name.casefold() for each in encodings if each.name and each.kind not in ("label", "ignored")]
    return Table(text, options, known_names=names)


def feature_names(encodings: Sequence[Encoding]) -> list[str]:
    """A column without a name is called by its position among the columns that give features."""
    used = [each for each in encodings if each.kind not in ("label", "ignored")]
    return [name for position, each in enumerate(used) for name in each.feature_names(position)]


def _find_column(table: Table, key: Key) -> int:
    if not isinstance(key, str):
        if not -table.width <= key < table.width:
            raise ValueError(f"there is no column {key}: the table has {table.width}, counted from 0")
        return key % table.width
    names = table.names or []
    found = [j for j, name in enumerate(names) if name == key] or labels.named(table, (key.strip().casefold(),))
    if len(found) != 1:
        listing = f"the columns are {shown(', '.join(names), 300)}" if names else "the table has no header"
        raise ValueError(f"{len(found) or 'no'} columns are named {key!r}; {listing}")
    return found[0]


def _remaining(cells: Cells, dropped: np.ndarray) -> Cells:
    if dropped.all():
        raise ValueError("every row has a missing value; ignore= leaves out a column that has too many")
    return cells.take(~dropped)


def _and_others(lines: list[int]) -> str:
    return f", as on {listed('line', lines[1:])}" if lines[1:] else ""
