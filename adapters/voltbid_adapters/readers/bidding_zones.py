"""The names that Europe's bidding zones go by: ENTSO-E's, their EIC codes, and SMARD's."""

import re

from voltbid.data import TableReader

_OTHER_NAMES = {
    "AT": "10YAT-APG------L; Austria; Österreich",
    "BE": "10YBE----------2; Belgium; Belgien",
    "BG": "10YCA-BULGARIA-R; Bulgaria",
    "CH": "10YCH-SWISSGRIDZ; Switzerland; Schweiz",
    "CZ": "10YCZ-CEPS-----N; Czech Republic; Tschechien",
    "DE-AT-LU": "10Y1001A1001A63L; Germany/Austria/Luxembourg; Deutschland/Österreich/Luxemburg",
    "DE-LU": "10Y1001A1001A82H; Germany/Luxembourg; Deutschland/Luxemburg; DE; GER; Germany",
    "DK1": "10YDK-1--------W; Denmark 1; Dänemark 1",
    "DK2": "10YDK-2--------M; Denmark 2; Dänemark 2",
    "EE": "10Y1001A1001A39I; Estonia",
    "ES": "10YES-REE------0; Spain",
    "FI": "10YFI-1--------U; Finland",
    "FR": "10YFR-RTE------C; France; Frankreich",
    "GB": "10YGB----------A; Great Britain",
    "GR": "10YGR-HTSO-----Y; Greece",
    "HR": "10YHR-HEP------M; Croatia",
    "HU": "10YHU-MAVIR----U; Hungary; Ungarn",
    "IE-SEM": "10Y1001A1001A59C; Ireland",
    "IT-CALA": "10Y1001C--00096J; IT-Calabria",
    "IT-CNOR": "10Y1001A1001A70O; IT-Centre-North",
    "IT-CSUD": "10Y1001A1001A71M; IT-Centre-South",
    "IT-NORD": "10Y1001A1001A73I; IT-North; Northern Italy; Italy (North); Italien (Nord)",
    "IT-SARD": "10Y1001A1001A74G; IT-Sardinia",
    "IT-SICI": "10Y1001A1001A75E; IT-Sicily",
    "IT-SUD": "10Y1001A1001A788; IT-South",
    "LT": "10YLT-1001A0008Q; Lithuania",
    "LV": "10YLV-1001A00074; Latvia",
    "NL": "10YNL----------L; Netherlands; Niederlande",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T; Norway 2; Norwegen 2",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S; Poland; Polen",
    "PT": "10YPT-REN------W; Portugal",
    "RO": "10YRO-TEL------P; Romania",
    "RS": "10YCS-SERBIATSOV; Serbia",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J; Sweden 4; Schweden 4",
    "SI": "10YSI-ELES-----O; Slovenia; Slowenien",
    "SK": "10YSK-SEPS-----K; Slovakia",
}


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


_ZONES = {
    _key(name): zone for zone, names in _OTHER_NAMES.items() for name in (zone, *names.split(";"))
}


def bidding_zone(name: str) -> str | None:
    """The short name of a zone, given any of its names, with or without ENTSO-E's ``BZN|``."""
    return _ZONES.get(_key(name.rpartition("|")[2]))


def eic_code(zone: str) -> str:
    return _OTHER_NAMES[zone].split(";")[0]


class EuropeanReader(TableReader):
    def location_name(self, text: str) -> str:
        return bidding_zone(text) or text.rpartition("|")[2]
