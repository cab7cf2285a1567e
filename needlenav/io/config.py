"""PLUS device-set files: their fixed transforms, and results written back into them."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from needlenav.arrays import Floats
from needlenav.errors import Refusal
from needlenav.geometry.frames import find_chain, split_name
from needlenav.io import limits, xml_text
from needlenav.io.atomic import atomic_write
from needlenav.io.text import FilePath, decode, number, numbers, read_bytes
from needlenav.io.xml_text import Element

log = logging.getLogger(__name__)

_DECLARED_ENCODING = re.compile(
    rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']((?!utf)[\w.-]+)""", re.I
)
_EMPTY = b'<PlusConfiguration version="2.1">\n</PlusConfiguration>\n'


class PlusConfig:
    """A config's text. The `with_` methods return a copy in which all else is as it was."""

    def __init__(self, utf8: bytes, source: str = "The config", encoding: str = "utf-8") -> None:
        self._data, self._source, self._encoding = utf8, source, encoding
        self.root = xml_text.parse(utf8, source)
        if self.root.tag.lower() != "plusconfiguration":
            raise Refusal(
                f"{source} is not a PLUS config: its root is {self.root.tag}, not "
                "PlusConfiguration. Give the device-set file."
            )
        self._elements: dict[str, Element] = {}
        self.transforms: dict[str, Floats] = {}
        for section in self.root.find_all("CoordinateDefinitions"):
            for element in section.find_all("Transform"):
                self._add(element)

    @classmethod
    def empty(cls) -> PlusConfig:
        return cls(_EMPTY)

    def find(self, tag: str) -> dict[str, str] | None:
        """The attributes of the first such element. `root.find_all` gives whole elements."""
        found = self.root.find_all(tag)
        return dict(found[0].attributes) if found else None

    def transform_note(self, name: str, attribute: str) -> str | None:
        """Another attribute of a transform, such as its Error or ImageSize."""
        return self._elements[name].get(attribute) if name in self._elements else None

    def with_transform(
        self,
        name: str,
        matrix: Floats,
        error_mm: float | None = None,
        notes: Mapping[str, str] | None = None,
    ) -> PlusConfig:
        """Add or replace a transform. PLUS rejects a second path between two frames, so an
        inverse is replaced too, and the first link of a longer path is commented out."""
        source, target = split_name(name)
        rows = "".join("\n" + " " * 8 + " ".join(f"{x:.12g}" for x in row) for row in matrix)
        extra = {} if error_mm is None else {"Error": f"{error_mm:.6g}"}
        extra |= {"Date": f"{datetime.now():%m%d%y_%H%M%S}", **(notes or {})}
        text = (
            f"<Transform From={xml_text.quoted(source)} To={xml_text.quoted(target)}\n"
            f'      Matrix="{rows}"\n     '
            + "".join(f" {key}={xml_text.quoted(value)}" for key, value in extra.items())
            + " />"
        )
        chain = find_chain(name, self.transforms)
        if chain and len(chain) == 1:
            old = self._elements[chain[0].name]
            return self._edited(xml_text.with_replacement(self._data, old, text))
        if chain:
            log.warning("%s is commented out, because the new %s replaces it.", chain[0].name, name)
            old = self._elements[chain[0].name]
            freed = xml_text.commented_out(self._data, old, f"Replaced by {name}:")
            return self._edited(freed).with_transform(name, matrix, error_mm, notes)
        sections = self.root.find_all("CoordinateDefinitions")
        if not sections:
            grown = xml_text.with_child(self._data, self.root, "<CoordinateDefinitions />", 0)
            return self._edited(grown).with_transform(name, matrix, error_mm, notes)
        return self._edited(xml_text.with_child(self._data, sections[0], text, 1))

    def with_element(self, tag: str, attributes: Mapping[str, str] | None) -> PlusConfig:
        """Add or replace an empty child of the root; None removes it."""
        pairs = "".join(f"\n    {k}={xml_text.quoted(v)}" for k, v in (attributes or {}).items())
        text = "" if attributes is None else f"<{tag}{pairs} />"
        if old := self.root.find_all(tag):
            return self._edited(xml_text.with_replacement(self._data, old[0], text))
        return self._edited(xml_text.with_child(self._data, self.root, text, 0)) if text else self

    def tracker_device(self, tool: str) -> Element | None:
        """The Device that tracks a tool such as ProbeToTracker, or else the only tracker."""
        frame = split_name(tool)[0]
        tools = [
            (device, source.get("Id") or source.get("Name"))
            for device in self.root.find_all("Device")
            for source in device.find_all("DataSource") + device.find_all("Tool")
            if (source.get("Type") or source.tag).lower() == "tool"
        ]
        owners = [device for device, identity in tools if identity == frame]
        trackers = owners or [device for device, _ in tools]
        return trackers[0] if len({device.start for device in trackers}) == 1 else None

    def with_tracker_lag(self, lag_s: float, tool: str) -> PlusConfig:
        """Take a measured lag off the tracker's offset. The lag is what remained after it."""
        device = self.tracker_device(tool)
        if device is None:
            raise Refusal(
                f"{self._source} has no one Device that tracks {split_name(tool)[0]}. Subtract "
                f"{lag_s:.4f} from your tracker's LocalTimeOffsetSec yourself."
            )
        try:
            offset = f"{number(device.get('LocalTimeOffsetSec') or '0') - lag_s:.6f}"
        except ValueError:
            raise self._refusal(device, "LocalTimeOffsetSec is not a number") from None
        return self._edited(
            xml_text.with_attribute(self._data, device, "LocalTimeOffsetSec", offset)
        )

    def to_bytes(self) -> bytes:
        return self._data.decode().encode(self._encoding, "xmlcharrefreplace")

    def _edited(self, data: bytes) -> PlusConfig:
        return PlusConfig(data, self._source, self._encoding)

    def _refusal(self, element: Element, problem: str) -> Refusal:
        return Refusal(f"{self._source}, line {element.line}: {problem}. Correct it.")

    def _add(self, element: Element) -> None:
        source, target = element.get("From"), element.get("To")
        if not source or not target:
            raise self._refusal(element, "a Transform needs both From and To")
        name = f"{source[0].upper()}{source[1:]}To{target[0].upper()}{target[1:]}"
        try:
            matrix = np.reshape(numbers(element.get("Matrix") or ""), (4, 4))
        except ValueError:
            raise self._refusal(element, f"the Matrix of {name} is not 16 numbers") from None
        if not (np.abs(matrix) < 1e20).all() or not np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-3):
            problem = f"the Matrix of {name} must be finite and row by row, ending in 0 0 0 1"
            raise self._refusal(element, problem)
        if name in self.transforms and not np.array_equal(matrix, self.transforms[name]):
            raise self._refusal(element, f"{name} is defined twice, with different matrices")
        self.transforms[name], self._elements[name] = matrix, element


def read_config(path: FilePath) -> PlusConfig:
    data = read_bytes(path, limits.CONFIG_BYTES)
    declared = _DECLARED_ENCODING.match(data)
    text, encoding = decode(data, path, declared[1].decode() if declared else None)
    return PlusConfig(text.encode(errors="replace"), str(path), encoding)


def write_config(path: FilePath, config: PlusConfig) -> None:
    with atomic_write(path) as file:
        file.write(config.to_bytes())
