"""Small files of rates, made on the spot."""

import csv
import io

import openpyxl

from pipelines.readers.tables import read_scale, read_table
from schemas.settings.sources import TableOptions


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def table_of(content, purpose="mortality", **options):
    return read_table(as_bytes(content), "table.csv", TableOptions(**options), purpose=purpose)


def scale_of(content, **options):
    return read_scale(as_bytes(content), "scale.csv", TableOptions(**options))


def text_of(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def workbook_of(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def xtbml_of(*parts, content="Insured Lives Mortality", scaling=0):
    """Each part is {age: rate}, or {age: {duration: rate}}."""

    def cells(values):
        return "<Axis>" + "".join(f'<Y t="{key}">{value}</Y>' for key, value in values.items()) + "</Axis>"

    def table(number, part):
        nested = isinstance(next(iter(part.values())), dict)
        axes = "".join(
            f"<AxisDef><AxisName>{a}</AxisName></AxisDef>" for a in ["Age", "Duration"][: 1 + nested]
        )
        rows = (f'<Axis t="{age}">{cells(row)}</Axis>' for age, row in part.items())
        return (
            f"<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor>"
            f"<TableDescription>Group {number}</TableDescription>{axes}</MetaData>"
            f"<Values>{''.join(rows) if nested else cells(part)}</Values></Table>"
        )

    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<XTbML><ContentClassification>'
        f"<TableIdentity>2360</TableIdentity><ContentType>{content}</ContentType><TableName>Ours</TableName>"
        f"</ContentClassification>{''.join(table(*item) for item in enumerate(parts, 1))}</XTbML>"
    )
