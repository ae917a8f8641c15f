"""Excel and OpenDocument workbooks as tables, through calamine."""

import datetime
import io
import logging
import re
import zipfile
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from gespi_torch.files import cells, limits
from gespi_torch.files.account import listed
from gespi_torch.files.layout import extent, find_layout
from gespi_torch.files.sources import Source, parsing
from gespi_torch.files.table import Reading, Table, distinct_names

_KIND = "a workbook without a password"
_HEAD_ROWS = 400
_FORMULA = re.compile(rb'<c (r="\w+")([^>]*)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>')


def workbook_table(source: Source, reading: Reading) -> Table:
    size = max(source.size, source.inner_size)
    limits.check_bytes(f"{source.name}, unpacked,", size, limits.WORKBOOK_BYTES)
    is_xlsx = "xl/workbook.xml" in source.members
    with parsing(source.name, _KIND):
        content = _with_faults_as_text(source) if is_xlsx else io.BytesIO(source.read())
        book = CalamineWorkbook.from_filelike(content)
    sheet = _chosen_sheet(source.name, book, reading)
    with parsing(source.name, _KIND):
        grid = sheet.to_python(skip_empty_area=False)  # from the cell A1
    filled = [i for i, row in enumerate(grid) if extent(_texts(row))]
    head = [_texts(row) for row in grid[: max(filled[:_HEAD_ROWS], default=0) + 1]]
    layout = find_layout(source.name, head, reading)
    rows = [i for i in filled if i >= layout.first]
    if rows and not is_xlsx and sheet.width == 1:  # an error is read as nothing, and must not pass for no row
        rows = list(range(rows[0], rows[-1] + 1))
    headings = [x.partition("\n")[0] for x in layout.columns]
    names = distinct_names(headings + [""] * (len(grid[0]) - len(headings)))
    columns = {x: pd.Series([_value(grid[i][j]) for i in rows], dtype=object) for j, x in enumerate(names)}
    frame = pd.DataFrame(columns).set_axis([i + 1 for i in rows])
    return Table(source.name, frame, reading, layout.has_header, sheet=sheet.name)


def _with_faults_as_text(source: Source) -> io.BytesIO:
    """calamine reads an error, or a formula without its value, as an empty cell. Here both become text."""
    mended = io.BytesIO()
    with source.open() as stream, zipfile.ZipFile(stream) as book, zipfile.ZipFile(mended, "w") as copy:
        is_uncalculated = b'fullCalcOnLoad="1"' in book.read("xl/workbook.xml")
        for name in dict.fromkeys(book.namelist()):
            content = book.read(name)
            if name.startswith("xl/worksheets/"):
                content = _mark_formulas(content.replace(b' t="e"', b' t="str"'), is_uncalculated)
            copy.writestr(name, content)
    mended.seek(0)
    return mended


def _mark_formulas(sheet: bytes, is_uncalculated: bool) -> bytes:
    if b"</f>" not in sheet:
        return sheet
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet program to work them out.
    is_unset = is_uncalculated and all(x[3] in (b"0", b"", None) for x in _FORMULA.finditer(sheet))

    def mark(cell: re.Match[bytes]) -> bytes:
        has_value = (cell[3] and not is_unset) or b't="str"' in cell[2]
        return cell[0] if has_value else b'<c %b t="str"><v>%b</v></c>' % (cell[1], cells.NO_RESULT.encode())

    return _FORMULA.sub(mark, sheet)


def _chosen_sheet(name: str, book: CalamineWorkbook, reading: Reading) -> Any:
    listing = [x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
    if reading.sheet is not None:
        titles = listed([x.name for x in listing])
        listing = [x for x in listing if cells.key(x.name) == cells.key(reading.sheet)]
        if not listing:
            raise ValueError(f"{name} has no sheet {reading.sheet!r}. Choose from {titles}.")
    visible = [x for x in listing if x.visible == SheetVisibleEnum.Visible]
    sheets = _filled_sheets(name, book, visible) or _filled_sheets(name, book, listing)
    if not sheets:
        raise ValueError(f"{name} holds no data.")
    if len(sheets) == 1:
        return sheets[0]
    numeric = [sheet for sheet in sheets if _has_numbers(sheet)]
    if len(numeric) != 1:
        mend = reading.advice("Keep one", "--sheet")
        raise ValueError(f"{name} has several sheets with data: {listed([x.name for x in sheets])}. {mend}")
    logging.getLogger("gespi_torch").info("%s: reading the sheet %r.", name, numeric[0].name)
    return numeric[0]


def _filled_sheets(name: str, book: CalamineWorkbook, listing: list[Any]) -> list[Any]:
    sheets, count = [], 0
    for entry in listing:
        with parsing(name, _KIND):
            sheet = book.get_sheet_by_name(entry.name)
        if sheet.end is not None:
            count += (sheet.end[0] + 1) * (sheet.end[1] + 1)
            limits.check_shape(name, count, 1, objects=True)
            sheets.append(sheet)
    return sheets


def _has_numbers(sheet: Any) -> bool:
    """A sheet of notes has none, or a stray one."""
    return sum(any(map(cells.is_value, _texts(row))) for row in sheet.to_python(nrows=100)) > 1


def _value(cell: Any) -> Any:
    """As it was typed: calamine has every number as a float, and a midnight as a date."""
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return None if cell == "" else cell


def _texts(row: list[Any]) -> list[str]:
    return [cells.as_text(_value(cell)) for cell in row]
