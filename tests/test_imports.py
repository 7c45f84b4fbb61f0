"""Imports point one way, so that each file can be read without those that use it."""

import ast
import inspect
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

import pytest

import survey_ee as se

PACKAGE = Path(se.__file__).parent
# From the top. A file may import from its own entry and from the floors below, but not from
# another entry of its own floor. It belongs to the longest entry that its name starts with.
FLOORS = [
    ["demo"],
    ["__init__"],
    ["multiple", "models.storage"],  # only the paths that saved files name
    ["datasets", "surveys"],
    ["publish"],
    [
        "models.glm",
        "models.gee",
        "models.categorical",
        "models.likelihood",
        "models.survival",
        "models.custom",
    ],
    ["models.statsmodels_compat"],
    ["models.base"],
    ["models.rows"],
    ["effects"],
    ["descriptive"],
    ["pooling"],
    ["inference"],
    ["variance"],
    ["equations"],
    ["design.designs"],
    ["design"],
    ["design.multiple"],
    ["design.operations"],
    ["design.file"],
    ["design.imputed"],
    ["design.chain"],
    ["design.replicates"],
    ["design.sampling"],
    ["imputation"],
    ["steps"],
    ["formula"],
    ["saving", "data"],
    ["_"],  # the private modules at the top of the package
]
FLOOR_OF = {entry: floor for floor, entries in enumerate(FLOORS) for entry in entries}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {
    module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_names(tree):
    """Every import in a file, including those inside functions and under ``TYPE_CHECKING``."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def longest_prefix(name, among):
    while name and name not in among:
        name = name.rpartition(".")[0]
    return name


IMPORTS = {
    module: sorted(
        {
            longest_prefix(name.partition(".")[2], MODULES) or "__init__"
            for name in imported_names(tree)
            if name.partition(".")[0] == "survey_ee"
        }
    )
    for module, tree in MODULES.items()
}


def entry_of(module):
    entry = longest_prefix(module, FLOOR_OF) or ("_" if module.startswith("_") else None)
    assert entry, f"{module} has no floor. Give it one here and in docs/contributing.md."
    return entry


def cycles(graph):
    """Cycles of a graph, each as ``a -> b -> a``, until removing their edges leaves none."""
    graph = {node: list(targets) for node, targets in graph.items()}
    found = []
    while True:
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
            found.append(" -> ".join(cycle))
            for node, target in pairwise(cycle):
                graph[node].remove(target)
        else:
            return found


@pytest.mark.parametrize("folder", sorted({module.partition(".")[0] for module in MODULES}))
def test_imports_point_down(folder):
    upward = [
        f"{module} imports {target}"
        for module, targets in IMPORTS.items()
        if module.partition(".")[0] == folder
        for target in targets
        if entry_of(target) != entry_of(module) and FLOOR_OF[entry_of(target)] <= FLOOR_OF[entry_of(module)]
    ]
    assert not upward, "\n".join(["These imports do not point down:", *upward])


def test_no_file_imports_one_that_imports_it():
    found = cycles(IMPORTS)
    assert not found, "\n".join(["These files import each other:", *found])


def test_a_cycle_is_shown_in_the_direction_of_its_imports():
    assert cycles({"a": ["b", "d"], "b": ["c"], "c": ["a"], "d": []}) == ["a -> b -> c -> a"]
    assert cycles({"a": ["b", "c"], "b": ["c"], "c": []}) == []


def test_no_two_classes_share_a_name():
    """A leading underscore makes no difference to a reader who searches for the name."""
    homes = defaultdict(list)
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    shared = [f"{name}: {', '.join(modules)}" for name, modules in homes.items() if len(modules) > 1]
    assert not shared, "\n".join(["These names belong to several classes:", *shared])


def test_importing_the_package_needs_no_private_name_of_statsmodels():
    """Such an import belongs in the function that uses it, so that a rename breaks only that."""

    def at_import(node):
        for child in ast.iter_child_nodes(node):
            for_types = isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"
            if isinstance(child, ast.Import | ast.ImportFrom):
                yield from (f"{getattr(child, 'module', '')}.{one.name}".strip(".") for one in child.names)
            elif not (for_types or isinstance(child, ast.FunctionDef)):
                yield from at_import(child)

    theirs = [name for tree in MODULES.values() for name in at_import(tree) if name.startswith("statsmodels")]
    assert theirs and [name for name in theirs if "._" in name] == []


def test_every_public_class_shows_the_arguments_that_it_takes():
    public = [getattr(se, name) for name in se.__all__]
    classes = [one for one in public if inspect.isclass(one) and inspect.isfunction(one.__init__)]
    assert {se.SurveyEE, se.SurveyGLM, se.SurveyGEE} <= set(classes)
    for one in classes:
        assert list(inspect.signature(one).parameters) == list(inspect.signature(one.__init__).parameters)[1:]
