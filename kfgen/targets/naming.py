"""Which values of a function get a line of their own, and under what names."""

import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

from kfgen.emit.identifiers import numbered
from kfgen.machines.graph import OPERATORS, Node
from kfgen.machines.source.statements import (
    Clear,
    Compound,
    Declare,
    Entry,
    If,
    Remark,
    Statement,
    Storage,
    Store,
    entries_read,
    entry_written,
    operands_of,
)
from kfgen.machines.source.writer import Library

LONGEST_INLINED = 110
TRUTHS = ("<", "<=", ">", ">=", "==", "!=", "&", "|", "~")


def kind_of(node: Node) -> str:
    if node.kind in TRUTHS:
        return "truth"
    return "index" if node.kind == "search" else "real"


def made_of(node: Node) -> str | None:
    """A name such as sin_yaw or acc_x_minus_bias_x, if a short one says it all."""
    labels = [a.label or ("twice" if a.value == 2.0 else "") for a in node.arguments]
    if not (all(labels) and 0 < sum(map(len, labels)) <= 20):
        return None
    if len(labels) == 1:
        return None if node.kind in OPERATORS else f"{node.kind}_{labels[0]}"
    if node.kind == "*":
        return f"{labels[0]}_squared" if labels[0] == labels[1] else "_".join(labels)
    word = {"+": "_plus_", "-": "_minus_", "/": "_over_"}.get(node.kind)
    return word.join(labels) if word and "twice" not in labels else None


def printed_operands(statement: Statement) -> list[Node]:
    """`a == a` asks whether a is a number, and names it once."""
    nodes = [node for node in operands_of(statement) if not node.is_constant]
    is_test = isinstance(statement, Node) and statement.kind in ("==", "!=")
    return nodes[:1] if is_test and nodes[0] is nodes[-1] else nodes


class Schedule:
    """Statements are numbered in the order of the text, and known by their `id`."""

    def __init__(self, body: Sequence[Statement], hints: Mapping[int, str]) -> None:
        self.hints = hints
        self.order: list[Statement] = []
        self.at: dict[int, int] = {}
        self.ends: dict[int, int] = {}  # of compounds
        self.loops: dict[int, tuple[Compound, ...]] = {}  # those around a statement
        self.users: dict[int, list[Statement]] = defaultdict(list)
        self.writes: dict[object, list[int]] = defaultdict(list)
        self.arrays: set[Storage] = set()  # any other storage is a variable an entry
        self.declared: dict[Storage, Declare] = {}
        self.visit(body, ())
        self.alone = self.choose_lines()
        self.last_use: dict[object, int] = {}
        for statement in reversed(self.order):
            self.find_last_use(statement)

    def visit(self, block: Sequence[Statement], loops: tuple[Compound, ...]) -> None:
        for statement in block:
            self.at[id(statement)] = position = len(self.order)
            self.order.append(statement)
            self.loops[id(statement)] = loops
            for node in printed_operands(statement):
                self.users[id(node)].append(statement)
            if written := entry_written(statement):
                self.writes[written.storage, written.address].append(position)
                self.writes[written.storage].append(position)
            for entry in filter(None, [*entries_read(statement), written]):
                is_loose = entry.address is None and not isinstance(statement, Clear)
                if is_loose or entry.storage.outside:
                    self.arrays.add(entry.storage)
            if isinstance(statement, Declare):
                self.declared[statement.storage] = statement
            if isinstance(statement, Compound):
                is_loop = not isinstance(statement, If)
                self.visit(statement.body, (*loops, statement) if is_loop else loops)
                self.ends[id(statement)] = len(self.order)

    def loop_between(self, source: Statement, user: Statement) -> Compound | None:
        """The outermost one that holds the user alone."""
        return next(iter(self.loops[id(user)][len(self.loops[id(source)]) :]), None)

    def has_a_line(self, statement: Statement) -> bool:
        if isinstance(statement, Declare):
            return statement.storage in self.arrays
        return id(statement) in self.alone or not isinstance(statement, Node | Remark)

    def is_variable(self, node: Node) -> bool:
        return node.kind == "load" and (
            node.value.storage not in self.arrays or not node.value.storage.shape
        )

    def choose_lines(self) -> set[int]:
        alone, lengths = set(), Counter[int]()
        for node in (s for s in self.order if isinstance(s, Node)):
            users = self.users[id(node)]
            length = 8 + sum(lengths[id(a)] or 6 for a in node.arguments)
            is_shared = len(users) > 1 and node.kind not in ("neg", "~", "counter")
            is_hoisted = any(self.loop_between(node, user) for user in users)
            is_long = length > LONGEST_INLINED
            is_wanted = node.label or is_shared or is_hoisted or is_long
            first, *others = users
            is_stored = (
                isinstance(first, Store) and first.entry.storage not in self.arrays
            )
            is_named = is_stored and not (others or is_hoisted)  # by its variable
            if is_wanted and not (is_named or self.is_variable(node)):
                alone.add(id(node))
                length = len(node.label or "value")
            lengths[id(node)] = length
        return alone

    def reach(self, source: Statement, user: Statement) -> int:
        """The last line at which this user can need the source."""
        is_inlined = isinstance(user, Node) and id(user) not in self.alone
        line = self.last_use[id(user)] if is_inlined else self.at[id(user)]
        loop = self.loop_between(source, user)
        return max(line, self.ends[id(loop)]) if loop else line

    def find_last_use(self, statement: Statement) -> None:
        if isinstance(statement, Node):
            users = self.users[id(statement)]
            last = max(self.reach(statement, user) for user in users)
            self.last_use[id(statement)], now = last, self.at[id(statement)]
            if statement.kind == "load" and self.is_changed(statement.value, now, last):
                self.alone.add(id(statement))
        for entry in filter(None, [*entries_read(statement), entry_written(statement)]):
            if declaration := self.declared.get(entry.storage):
                last = self.reach(declaration, statement)
                self.last_use[entry.storage] = max(
                    last, self.last_use.get(entry.storage, 0)
                )

    def is_changed(self, entry: Entry, first: int, last: int) -> bool:
        storage, address = entry.storage, entry.address
        keys = [storage] if address is None else [(storage, address), (storage, None)]
        return any(
            bisect.bisect(lines, first) < bisect.bisect_left(lines, last)
            for lines in (self.writes.get(key, []) for key in keys)
        )

    def suggestion(self, node: Node, library: Library) -> str:
        """Its label, or what it is made of, or else what it goes into."""
        if name := node.label or self.hints.get(node.index) or made_of(node):
            return name
        if node.kind == "load":
            name = node.value.storage.name.rpartition(">")[2] or "work"
            fixed = [i for i in node.value.place if isinstance(i, int)]
            if name in ("x", "P") and fixed:
                return library.label(name, fixed)
            return "_".join([name, *map(str, fixed)]) if fixed else f"{name}_entry"
        user: Statement = node
        while isinstance(user, Node) and not user.label:
            user = self.users[id(user)][0]
        owner = user.label if isinstance(user, Node) else None
        owner = user.entry.storage.name if isinstance(user, Store) else owner
        part = {"truth": "test", "index": "piece", "real": "term"}[kind_of(node)]
        return f"{owner.rpartition('>')[2]}_{part}" if owner else part


class Names:
    """The variables in scope. One whose value is dead is assigned anew."""

    def __init__(self, harmless: Callable[[str], str]) -> None:
        self.harmless = harmless
        self.scopes: list[dict[str, tuple[object, float]]] = [{}]

    def claim(
        self, base: str, kind: object, now: int, until: float
    ) -> tuple[str, bool]:
        """A name that is free from `now`, and whether it has to be declared."""
        for name in map(self.harmless, numbered(base)):
            scope = next((s for s in self.scopes if name in s), None)
            if scope is None or (scope[name][0] == kind and scope[name][1] <= now):
                break
        (self.scopes[-1] if scope is None else scope)[name] = kind, until
        return name, scope is None
