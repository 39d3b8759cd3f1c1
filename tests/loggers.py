"""One short series of invented readings, as each kind of logger would write it."""

import bz2
import datetime
import functools
import gzip
import io
import json
import lzma
import operator
import re
import zipfile

import openpyxl

START = datetime.datetime.fromisoformat("2023-12-31T23:59:56")
TIMES = [START + datetime.timedelta(seconds=s) for s in (0, 1, 2, 4, 5, 6, 7, 9, 10)]
READINGS = [12.5, 12.75, 13.0, 12.25, 13.5, 14.0, 13.75, 14.5, 14.25]


def rows(line, head="t,a"):
    lines = [line.format(t=t, a=a) for t, a in zip(TIMES, READINGS, strict=True)]
    return "\n".join([*filter(None, [head]), *lines, ""]).encode()


def clean():
    return rows("{t},{a}")


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["About a", "a"])
    for name, table in (sheets or {"log": table_of(TIMES, READINGS)}).items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(file := io.BytesIO())
    # With no time of saving, so that seeded damage falls alike in every run.
    dated = functools.partial(re.sub, rb"\d{4}-[\dT:-]{14}Z", b"2024-01-01T00:00:00Z")
    return with_part(file.getvalue(), "docProps/core.xml", dated)


def with_part(book, name, change):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    return zipped(parts | {name: change(parts[name])})


def table_of(*columns):
    return [["Weir"], [], ["t", "a"], [None, "cm"], *zip(*columns, strict=True)]


def sentence(text):
    return f"${text}*{functools.reduce(operator.xor, text.encode()):02X}\r\n"


def nmea():
    lines = [sentence("GNRMC,235955.00,V,,,,,,,311223,,,N")]
    for t, a in zip(TIMES, READINGS, strict=True):
        place = f"{int(a):02}{a % 1 * 60:07.4f},N,00130.0000,W"
        lines.append(sentence(f"GNGGA,{t:%H%M%S}.00,{place},1,07,1.2,30.5,M,47.0,M,,"))
        lines.append(sentence("GPGSV,1,1,01,07,40,083,46"))
        if t.second % 2:
            lines.append(
                sentence(f"GNRMC,{t:%H%M%S}.000,A,{place},3.6,90,{t:%d%m%y},,,A")
            )
    return "".join(lines).encode()


def gpx(prolog=""):
    head = f'<?xml version="1.0"?>{prolog}<gpx version="1.1"><trk><trkseg>'
    point = '<trkpt lat="{a}" lon="-1.5"><ele>30.5</ele><time>{t:%FT%T}Z</time></trkpt>'
    return rows(point, head) + b"</trkseg></trk></gpx>"


def json_array():
    pairs = zip(TIMES, READINGS, strict=True)
    return json.dumps([{"t": str(t), "a": a} for t, a in pairs], indent=1).encode()


def spelt(line, head="t,a"):
    return functools.partial(rows, line, head)


TOA5 = '"TOA5","Dam","CR6"\n"t","RECORD","a"\n"TS","RN","m"\n"","","Smp"'
# The file, its --time, and the other options.
SAMPLES = {
    "log.csv.gz": (lambda: gzip.compress(clean(), mtime=0), "t", {}),
    "log.bz2": (lambda: bz2.compress(clean()), "t", {}),
    "log.xz": (lambda: lzma.compress(clean()), "t", {}),
    "log.zip": (lambda: zipped({"folder/log.csv": clean()}), "t", {}),
    "log.xlsx": (workbook, "t", {}),
    "log.jsonl": (
        spelt('{{"t": "{t}", "a": {a}, "x": [1, {{}}]}}', "# on\n{}"),
        "t",
        {},
    ),
    "log.json": (json_array, "t", {}),
    "log.gpx": (gpx, None, {}),
    "log.nmea": (nmea, None, {}),
    "toa5.dat": (spelt('"{t}",1,{a}', TOA5), "t", {}),
    "ticker.csv": (spelt("{t},{a},5", "Price,a,n\nTicker,7203.T,7203.T\nt,,"), "t", {}),
    "gauge.rdb": (spelt("X\t{t}\t{a}", "# a gauge\nsite\tt\ta\n5s\t20d\t14n"), "t", {}),
    "log.pos": (spelt("{t:%Y/%m/%d %T}  {a:8} 5", "% mode: 1\n% t   a Q"), "t", {}),
    "bare.txt": (spelt("{t} {a}", ""), "t", {"names": "t,a"}),
    "bare.csv": (spelt("{a};{t};0,5", ""), "t", {"names": "a,t,x"}),
    "two.csv": (spelt("{t:%T};{t:%d.%m.%Y};{a}", "c;d;a"), "c,d", {}),
    "buoy.txt": (
        spelt("{t:%Y %m %d %H %M %S} {a}", "#YY MM DD hh mm ss a\n#yr mo dy hr mn s m"),
        "YY,MM,DD,hh,mm,ss",
        {},
    ),
    "parts.csv": (
        spelt(
            "{t.day},{t.month},{t.year},{t.hour},{t.minute},{t.second},{a}",
            "Day,Month,Year,Hour,Minute,Second,a",
        ),
        "day,month,year,hour,minute,second",
        {},
    ),
    "doy.csv": (spelt("{t:%Y,%j,%T},{a}", "y,doy,c,a"), "y,doy,c", {}),
    "packed.csv": (spelt("{t:%Y%m%d%H%M%S},{a}"), "t", {"time_format": "%Y%m%d%H%M%S"}),
    "packed_parts.csv": (
        lambda: rows("{t:%d%m%y,%H%M%S},{a}", "d,c,a").replace(b",0000", b","),
        "d,c",
        {"time_format": "%d%m%y %H%M%S"},
    ),
    "clock.csv": (spelt("{t:%H%M%S}.0,{a}"), "t", {"time_format": "%H%M%S.%f"}),
    "midnight.csv": (spelt("{t:%T},{a}"), "t", {}),
    "zoned.csv": (clean, "t", {"timezone": "Asia/Tokyo"}),
    "ticks.csv": (
        lambda: (
            b"t,a\n"
            + "".join(
                f"{1_700_000_000_000 + (t - START).seconds * 1000},{a}\n"
                for t, a in zip(TIMES, READINGS, strict=True)
            ).encode()
        ),
        "t",
        {"time_unit": "ms"},
    ),
}
