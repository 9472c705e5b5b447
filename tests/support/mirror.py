"""A mirror on loopback, and generated files in the formats of the services that it stands in for."""

import io
import json
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

CUT = "cut"


class Mirror(HTTPServer):
    """`files` are served by the end of their address. Each of `faults` spoils one answer, and None spares one."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.faults, self.asked = {}, [], []
        self.last_day = "2100-01-01"  # for which POWER has values

    def content(self, address):
        parts = urlsplit(address)
        if parts.path == "/power.larc.nasa.gov/api/temporal/daily/point":
            return json.dumps(power_answer(dict(parse_qsl(parts.query)), self.last_day)).encode()
        return next((content for end, content in self.files.items() if parts.path.endswith(end)), None)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults else None
        content = self.server.content(self.path)
        status, headers, body = fault if isinstance(fault, tuple) else (200 if content else 404, {}, content or b"")
        body = fault(body) if callable(fault) else body
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == CUT else body)

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with Mirror() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def weather_at(lat, lon, first, last):
    """The same for a place and a day, whichever days are asked for."""
    days = pd.date_range("1949-01-01", last)
    noise = np.random.default_rng([int(100 * (lat + 90)), int(100 * (lon + 180))]).normal(size=(len(days), 3))
    mean = 11 - 13 * np.sign(lat) * np.cos((days.day_of_year.to_numpy() - 15) / 58.1) + 3 * noise[:, 0]
    columns = {"tmax": mean + 6 + noise[:, 1] / 2, "tmin": mean - 6, "rain": np.maximum(12 * noise[:, 2] - 4, 0)}
    return pd.DataFrame(columns, days).round(1).loc[first:]


def power_answer(query, last_day):
    lat, lon = float(query["latitude"]), float(query["longitude"])
    days = weather_at(lat, lon, query["start"], query["end"])
    days[days.index > last_day] = -999.0
    days = days.set_axis(days.index.strftime("%Y%m%d")).set_axis(["T2M_MAX", "T2M_MIN", "PRECTOTCORR"], axis=1)
    return {
        "geometry": {"type": "Point", "coordinates": [lon, lat, 200.0]},
        "properties": {"parameter": days[query["parameters"].split(",")].to_dict()},
        "header": {"fill_value": -999.0, "start": query["start"], "end": query["end"]},
        "parameters": {"T2M_MAX": {"units": "C"}, "T2M_MIN": {"units": "C"}, "PRECTOTCORR": {"units": "mm/day"}},
    }


def dly(station, days, flagged=()):
    """`flagged` has the (element, date) pairs that failed a check."""
    lines = {}
    for element, name in {"TMAX": "tmax", "TMIN": "tmin", "PRCP": "rain", "SNOW": "rain"}.items():
        for day, value in days[name].dropna().items():
            cells = lines.setdefault((day.year, day.month, element), ["-9999   "] * 31)
            cells[day.day - 1] = f"{round(10 * value):5d} {'I' if (element, day) in flagged else ' '}7"
    return "".join(
        f"{station}{y}{m:02d}{kind}{''.join(cells)}\n" for (y, m, kind), cells in sorted(lines.items())
    ).encode()


def station_list(rows):
    lines = (
        f"{id_} {lat:8.4f} {lon:9.4f}  200.0 IL {name:<30}     {net:<3}      \n" for id_, name, lat, lon, net in rows
    )
    return "".join(lines).encode()


def gazetteer(places):
    lines = ["USPS\tGEOID\tNAME\tINTPTLAT\tINTPTLONG      "]
    lines += [f"XX\t{county}\tDoña Ana County\t{lat}\t {lon}   " for county, (lat, lon) in places.items()]
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("Gaz_counties_national.txt", "\r\n".join(lines).encode("latin-1"))
    return content.getvalue()


def nass(yields):
    """From each county's yields by year."""
    irrigated = {"unit": "BU / ACRE", "values": {"1990": 999.0}}
    counties = {
        code: {"series": [irrigated, {"canonical": True, "unit": "BU / ACRE", "values": values}]}
        for code, values in yields.items()
    }
    return json.dumps({"counties": counties}).encode()
