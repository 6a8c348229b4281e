"""What the user says of a text file: the readers' arguments, which are also keys of the command."""

from dataclasses import dataclass

# On a command line the marks themselves need two layers of quotes: for the shell and for Hydra.
_MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": " ", "pipe": "|", "point": "."}


@dataclass(frozen=True, kw_only=True)
class TextOptions:
    """What is None is found from the file. `delimiter` and `decimal` may be given by name, such as "comma"."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: _MARKS.get(mark := getattr(self, name), mark) for name in ("delimiter", "decimal")})
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for name in "header", "row_labels":
            if not isinstance(value := getattr(self, name), bool | None):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")
