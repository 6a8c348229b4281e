"""Examples from a table: to train on, or to predict with the columns of a training file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchfp.io import limits
from torchfp.io.errors import note
from torchfp.io.learning import label_column
from torchfp.io.learning.examples import Key, LabelledData, LabelOptions, as_list
from torchfp.io.learning.features import Encoding, choose_encodings, encode, feature_names
from torchfp.io.learning.missing import MissingValues
from torchfp.io.learning.totals import find_totals, without_totals
from torchfp.io.tables import words
from torchfp.io.tables.columns import Cells, Column
from torchfp.io.tables.head import MAY_BE_HEADER
from torchfp.io.tables.layout import TableLayout
from torchfp.io.tables.options import TextOptions
from torchfp.labels.names import places_among
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown


def read_training_table(text: bytes, options: LabelOptions, missing: MissingValues) -> LabelledData:
    label = options.label
    header_words = [label.strip().casefold()] if isinstance(label, str) else label_column.HEADER_WORDS
    table = TableLayout(text, options, lambda names: not names.isdisjoint(header_words))
    ignored, forced = (
        {_find_column(table, key) for key in as_list(keys)} for keys in (options.ignore, options.categorical)
    )
    kept = [j for j in range(table.width) if j not in ignored]
    if len(kept) < 2:
        raise ValueError("a table needs a label column and at least one other; is the delimiter right?")
    target = label_column.named_label(table, kept) if label is None else _find_column(table, label)
    unforced = [j for j in kept if j not in forced] or kept
    cells = _read(
        table, [*ignored, *forced, *(label_column.candidates(table, unforced) if target is None else [target])]
    )
    if target is None:
        target = label_column.guess_label(table, cells.take(~find_totals(cells, None)[0]), unforced)
    cells = without_totals(cells, target)
    used = choose_encodings([cells.columns[j] for j in kept if j != target], forced, missing)
    if cells.row_labels and max(cells.row_labels.words.values(), default=0) > 1:
        note(
            "the first column is taken as the rows' labels, though its words repeat; "
            "pass row_labels=False if it is data"
        )

    cells = missing.handle_features(missing.handle_labels(cells, target), used)
    for j, each in used.items():
        if each.kind == "category" and missing.gaps(cells.columns[j], each.values).any():
            used[j] = replace(each, values=(*each.values, ""))
    encodings = tuple(
        used.get(j) or Encoding(column.name or None, "label" if j == target else "ignored")
        for j, column in enumerate(cells.columns)
    )
    return LabelledData(
        _features(cells, used, missing),
        label_column.read_labels(cells.columns[target]),
        cells.lines,
        feature_names(encodings) if table.names or any(each.values for each in encodings) else None,
        cells.columns[target].key,
        encodings=encodings,
        identifiers=_identifiers(cells, sorted(ignored - {target})),
    )


def read_new_table(
    text: bytes, options: TextOptions, missing: MissingValues, encodings: Sequence[Encoding], classes: Sequence[str]
) -> LabelledData:
    """The rows of a table, with the `encodings` and the `classes` of a training file."""
    needed = {each.name.casefold() for each in encodings if each.name and each.is_feature}
    table = TableLayout(text, options, needed.issubset if needed else None)
    found = _match_columns(table, encodings)
    used = {j: each for j, each in found.items() if each.is_feature}
    target = next((j for j, each in found.items() if each.kind == "label"), None)
    verbatim = [j for j in range(table.width) if j not in used or used[j].kind == "category"]
    cells = missing.handle_features(without_totals(_read(table, verbatim), target), used)
    actual = [None] * len(cells.lines) if target is None else _known_labels(cells.columns[target], classes, missing)
    others = [j for j in range(table.width) if j not in used and j != target]
    return LabelledData(_features(cells, used, missing), actual, cells.lines, identifiers=_identifiers(cells, others))


def _read(table: TableLayout, verbatim: Sequence[int]) -> Cells:
    if table.may_be_header:
        raise ValueError(MAY_BE_HEADER)
    cells = table.read(verbatim)
    # Two files that were joined. A column of numbers would show it, but one of categories would not.
    again = np.ones(len(cells.lines), bool)
    for column in cells.columns:
        again[again] = column.texts[again] == column.name
    if again.any():
        raise ValueError(f"line {cells.lines[again.argmax()]} repeats the header; delete it")
    return cells


def _find_column(table: TableLayout, key: Key) -> int:
    if not isinstance(key, str):
        if not -table.width <= key < table.width:
            raise ValueError(f"there is no column {key}: the table has {table.width}, counted from 0")
        return key % table.width
    names = table.names or []
    found = [j for j, name in enumerate(names) if name == key] or table.named([key.strip().casefold()])
    if len(found) != 1:
        listing = f"the columns are {shown(', '.join(names), 300)}" if names else "the table has no header"
        raise ValueError(f"{len(found) or 'no'} columns are named {key!r}; {listing}")
    return found[0]


def _match_columns(table: TableLayout, encodings: Sequence[Encoding]) -> dict[int, Encoding]:
    """The columns of the training file that this table has, in their order, by their position here."""
    own, wanted = table.names, [each.name or "" for each in encodings]
    unlabelled = [each for each in encodings if each.kind != "label"]
    for layout in encodings, unlabelled, [each for each in encodings if each.is_feature]:
        names = [each.name or "" for each in layout]
        if own == names or (len(layout) == table.width and not (own and any(wanted))):
            if not own and any(wanted):
                note(f"there is no header, so the columns are taken to be {listed('', names)}")
            return dict(enumerate(layout))
    if not (own and any(wanted)):
        raise ValueError(
            f"it has {table.width} columns, but the training file has {len(unlabelled)} and a label, "
            "and there are no names to match them by"
        )
    places, found = places_among(wanted, own), {}
    for j, each in zip(places, encodings, strict=True):
        if each.is_feature and j < 0:
            raise ValueError(f"the classifier needs the column {shown(each.name)}, but there is only {listed('', own)}")
        if each.is_feature and places.count(j) + own.count(own[j]) > 2:
            raise ValueError(f"two columns are named {shown(each.name)}, so they cannot be matched by name")
        if j >= 0:
            found[j] = each
    if extra := [name for j, name in enumerate(own) if j not in found]:
        note(f"not used, as the training file has no such column: {listed('', extra)}")
    return found


def _known_labels(column: Column, classes: Sequence[str], missing: MissingValues) -> list:
    """Each label as the training file spells it, or None where it is missing."""
    gaps = missing.gaps(column, None if column.is_numeric else classes)
    if gaps.any() and not gaps.all():
        note(f"not scored, as the label is missing: {listed('line', column.lines[gaps])}")
    known = set(classes)
    # pandas writes True where R and spreadsheets write TRUE.
    truths = {name.casefold(): name for name in classes if words.is_truth(name)}

    def label(text: str, number: float) -> str:
        if text in known:
            return text
        return numerals.as_text(number) if abs(number) < numerals.EXACT else truths.get(text.casefold(), text)

    return [None if gap else label(*cell) for gap, *cell in zip(gaps, column.texts, column.numbers, strict=True)]


def _features(cells: Cells, used: Mapping[int, Encoding], missing: MissingValues) -> np.ndarray:
    added = len(feature_names(list(used.values()))) - len(used)
    if limits.NUMBER_BYTES * len(cells.lines) * added > limits.MAX_UNPACKED_BYTES:
        raise ValueError(f"its categories add {added:,} features, too many to hold; ignore= leaves some out")
    return np.vstack([encode(cells.columns[j], encoding, missing).T for j, encoding in used.items()]).T


def _identifiers(cells: Cells, columns: Sequence[int]) -> dict[str, list[str]]:
    named = {cells.row_labels.name or "row": cells.row_labels} if cells.row_labels else {}
    for j in columns:
        name = cells.columns[j].name
        named[name if name and name not in named else f"column {j}"] = cells.columns[j]
    return {name: column.texts.tolist() for name, column in named.items()}
