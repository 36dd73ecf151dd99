"""The XML of an XDMF file, with its links followed, and the arrays that its DataItems stand for."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats import hdf5
from qmdask.snapshots.formats.catalog import ReadOptions, truncated

_TYPES = {"float": "f", "double": "f", "uint": "u", "uchar": "u"}
_TYPES |= dict.fromkeys(["int", "short", "char"], "i")
_STEP = re.compile(r"(/+)([\w*]+)((?:\[[^]]*\])*)")
_OPERATORS: dict[type, Any] = {ast.BitOr: np.append}  # stands for ";", which joins end to end
_OPERATORS |= {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_FUNCTIONS = {"sqrt", "abs", "exp", "log", "sin", "cos", "tan"}
_MOST_LINKS = 32  # in a chain. More can only be a loop.


def setting(element: Element, *names: str) -> str:
    """The first of these attributes that the element has, in small letters."""
    return next((element.attrib[one].strip().lower() for one in names if one in element.attrib), "")


@dataclass(frozen=True)
class Document:
    """An XDMF file. Its DataItems name their files by whole paths, wherever they are included."""

    location: Location
    root: Element

    @classmethod
    def of(cls, location: Location, depth: int = 0) -> "Document":
        data = location.read()
        # Not every writer declares the prefix of xi:include, and Xdmf itself does not mind.
        root = ElementTree.fromstring(re.sub(rb"(</?)\w+:", rb"\1", data))
        document = cls(location, root)
        for item in root.iter("DataItem"):
            if setting(item, "Format") in ("hdf5", "h5"):
                item.set("Format", "HDF")
            if setting(item, "Format") in ("hdf", "binary") and not item.get("Reference"):
                item.set("from", location.url)
        found: dict[tuple[str, str], list[Element]] = {}
        for parent in [one for one in root.iter() if one.find("include") is not None]:
            parent[:] = [one for child in parent for one in document._included(child, found, depth)]
        return document

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.location} {problem}. Mend it, or open its arrays with reader=.")

    def child(self, parent: Element, tag: str) -> Element | None:
        return next(self.children(parent, tag), None)

    def children(self, parent: Element, tag: str) -> Iterator[Element]:
        """The children of one kind, each in place of any reference to it."""
        for one in parent.iterfind(tag):
            for _ in range(_MOST_LINKS):
                if not (path := one.get("Reference")):
                    break
                one = self._selected(self.root, (one.text or "") if path == "XML" else path)[0]
            yield one

    def files(self, element: Element) -> set[str]:
        """The paths of the files that hold the arrays below an element."""
        own = {self._source(element)[0].url} if "from" in element.attrib else set()
        below = (self.children(element, tag) for tag in {one.tag for one in element})
        return own.union(*(self.files(one) for children in below for one in children))

    def values(self, item: Element, options: ReadOptions, box: Any = ()) -> Array:
        """The array of a DataItem, or a box of it."""
        kind, inner = setting(item, "ItemType", "Type"), [*self.children(item, "DataItem")]
        shape = [*map(int, item.get("Dimensions", "").split())]
        if kind == "hyperslab":
            starts, strides, counts = self.values(inner[0], options).astype(int).reshape(3, -1)
            slab = tuple(map(slice, starts, starts + strides * (counts - 1) + 1, strides))
            found = self.values(inner[1], options, slab)
            if found.size != counts.prod():
                self.refuse("has a hyperslab that reaches beyond its array")
            return found[box]
        if kind.startswith("coordinate"):
            places, whole = (self.values(one, options) for one in inner)
            return whole[*places.astype(int).reshape(-1, whole.ndim).T][box]
        if kind == "function":
            arrays = [self.values(one, options).ravel() for one in inner]
            text = re.sub(r"\$(\d+)", r"_\1", item.get("Function") or item.text or "")
            tree = ast.parse(text.replace(";", "|").strip(), mode="eval").body
            found = np.asarray(self._evaluated(tree, arrays))
            return found.reshape(shape if np.prod(shape) == found.size else -1)[box]
        if setting(item, "Format") == "hdf":
            return hdf5.read_dataset(*self._source(item), box, shape, options)
        return self._plain(item, shape)[box]

    def _plain(self, item: Element, shape: list[int]) -> Array:
        kind = setting(item, "NumberType", "DataType") or "float"
        size = 1 if "char" in kind else int(item.get("Precision", 8 if kind == "double" else 4))
        if "from" not in item.attrib:  # every digit of a text counts, whatever its Precision says
            found = np.array((item.text or "").split(), float if _TYPES.get(kind) == "f" else int)
            name = self.location
        else:
            order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
            dtype, name = np.dtype(f"{order}{_TYPES[kind]}{size}"), self._source(item)[0]
            if setting(item, "Compression") not in ("", "raw") or not name.exists():
                self.refuse(f"needs {name}, which is missing or compressed")
            is_bare = not item.attrib.keys() & {"Precision", "Seek"}
            if is_bare and name.size() >= 2 * np.prod(shape) * size:
                doubt(
                    f"{name} is at least twice as long as numbers of {size} bytes, the default, "
                    f"need. Give its DataItem in {self.location} a Precision."
                )
            found = np.fromfile(name.url, dtype, np.prod(shape), offset=int(item.get("Seek", 0)))
        if shape and found.size != np.prod(shape):
            raise truncated(name, f"it has {found.size:,} of an array's {np.prod(shape):,} values")
        return found.astype(found.dtype.newbyteorder("="), copy=False).reshape(shape or -1)

    def _source(self, item: Element) -> tuple[Location, str]:
        """The file that an item names, and the dataset in it."""
        text, home = (item.text or "").strip(), replace(self.location, url=item.attrib["from"])
        path, _, key = text.rpartition(":") if setting(item, "Format") == "hdf" else (text, "", "")
        return home.beside(re.sub("^(FILE|CORE):", "", path.strip())), key

    def _evaluated(self, node: ast.expr, arrays: list[Array]) -> Any:
        """The value of a Function's formula. Python only parses it, and never runs it."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
                return arrays[int(name[1:])]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._evaluated(operand, arrays)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*(self._evaluated(x, arrays) for x in (left, right)))
            case ast.Call(func=ast.Name(id=name), args=[one]) if name.lower() in _FUNCTIONS:
                return getattr(np, name.lower())(self._evaluated(one, arrays))
            case ast.Call(func=ast.Name(id="JOIN" | "join"), args=parts) | ast.Tuple(elts=parts):
                return np.column_stack([self._evaluated(one, arrays) for one in parts]).ravel()
        self.refuse(f"computes an array by {ast.unparse(node)!r}, which qmdask cannot evaluate")

    def _included(
        self, element: Element, found: dict[tuple[str, str], list[Element]], depth: int
    ) -> list[Element]:
        if element.tag != "include":
            return [element]
        if depth > _MOST_LINKS:
            self.refuse("includes itself")
        href, pointer = link = element.get("href", ""), element.get("xpointer", "/*")
        if link not in found:
            root = Document.of(self.location.beside(href), depth + 1).root if href else self.root
            found[link] = self._selected(root, pointer)
        return found[link]

    def _selected(self, root: Element, pointer: str) -> list[Element]:
        """The elements at an XPath or XPointer, of the kinds that XDMF's writers use."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.S)
        if path.startswith("element("):
            path = re.sub(r"(\d+)", r"*[\1]", path[8:-1])
        (top := Element("")).append(root)
        found = [top]
        for slashes, tag, tests in _STEP.findall(path if path.startswith("/") else f"/*/{path}"):
            parents = [x for one in found for x in one.iter()] if slashes == "//" else found
            found = [x for one in parents for x in _filtered(one.findall(tag), tests)]
        if not found or found == [top]:
            self.refuse(f"points to {pointer.strip()}, where there is nothing")
        return found


def _filtered(elements: list[Element], tests: str) -> list[Element]:
    for test in re.findall(r"\[([^]]*)\]", tests):
        if test.strip().isdecimal():
            elements = elements[int(test) - 1 : int(test)]
        elif tags := re.findall(r"self::(\w+)", test):
            elements = [one for one in elements if one.tag in tags]
        else:
            pairs = re.findall(r"""@(\w+)\s*=\s*["']([^"']*)""", test) or [("", "")]
            elements = [one for one in elements if all(one.get(key) == x for key, x in pairs)]
    return elements
