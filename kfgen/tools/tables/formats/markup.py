"""Keeping XML from declaring entities, before any library is given it."""

from pathlib import Path
from xml.parsers import expat

from kfgen.tools.tables.errors import TableError


class _Begun(Exception):
    """The first element has come, after which nothing can be declared."""


def refuse_declarations(document: bytes | str, path: Path) -> None:
    def declared(*_: object) -> None:
        raise TableError(
            f"{path} has a DOCTYPE, which could make its reader fetch or expand "
            "entities. Remove that declaration."
        )

    def begun(*_: object) -> None:
        raise _Begun

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = declared, begun
    try:
        parser.Parse(document, True)
    except _Begun:
        return
    except TableError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise TableError(
            f"{path} is not valid XML ({error}). Export it again."
        ) from None
