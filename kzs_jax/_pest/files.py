"""Which template makes which input file, and which instruction file reads which output."""

from .instructions import Instructions
from .sections import Row, Sections
from .templates import Template
from .text import byte_lines, existing, is_inside, located

_COLUMNS = "pest_file model_file"


def model_files(sections: Sections) -> tuple[list[tuple[Template, str]], list[tuple[Instructions, str]]]:
    folder, delimiters = sections.path.parent, sections.options.get("additional_ins_delimiters", "")
    inputs, outputs = sections.rows("model input", _COLUMNS), sections.rows("model output", _COLUMNS)
    for row in sections.rows("model input/output", _COLUMNS):
        header = byte_lines(existing(folder, row.text("pest_file"), row.place))[0]
        if (kind := header.strip().lower()[1:3]) not in (b"tf", b"if"):
            raise ValueError(f"{row.place}: {row.text('pest_file')} must start with ptf or pif, and then its marker.")
        (inputs if kind == b"tf" else outputs).append(row)
    written = set()
    for row in inputs:
        if (path := located(folder, _model_file(row))) in written:
            raise ValueError(f"{row.place}: two templates make {row.text('model_file')}. Keep one.")
        written.add(path)
    return (
        [(Template(existing(folder, row.text("pest_file"), row.place)), _model_file(row)) for row in inputs],
        [
            (Instructions(existing(folder, row.text("pest_file"), row.place), delimiters), _model_file(row))
            for row in outputs
        ],
    )


def _model_file(row: Row) -> str:
    if not is_inside(name := row.text("model_file")):
        raise ValueError(
            f"{row.place}: {name} is not a path within the control file's folder, so workers could not each have their "
            "own. Put the control file in a folder that holds the whole model, and give paths from there."
        )
    return name
