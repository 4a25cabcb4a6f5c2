"""Fails if this crate's results in README.md or docs/comparison.md differ from a run's.

    cargo run --example compare --features map | python3 .ci/compare.py

The peers' results are not checked, as they may change with any release.
"""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
OURS = "once-async"
RESUMABLE = "once-async, resumable"
BOUNDED = "once-async, resumable, 5 s timeout inside"
HUNG = "Hung load: requests served, of 60"

# For each table of the README: the example's table, and for each row, the example's columns.
SCENARIOS = {
    "One value": ("Async", {
        "An initializer directly awaits its own cell, or two await each other's": ["Recursion", "Cycle"],
        "An attempt fails while some callers are no longer polled": ["Idle callers"],
        "A backend comes back, under a stream of callers with timeouts": ["Outage"],
        "One caller has no timeout, beside a loop that gives up and retries": ["Retry loop"],
        "One caller's waker panics": ["Panicking waker"],
    }),
    "A value for each key": ("Keyed", {
        "Requests served when a load takes 3 s": ["Slow load: requests served, of 60"],
        "Requests served when the first load hangs": [HUNG],
        "A load directly awaits its own key": ["Recursion"],
        "Attempts for 50 callers of a key that fails": ["Attempts for 50 callers of a failing key"],
        "Keys kept after 1,000 fail": ["Keys still in memory after 1,000 fail"],
    }),
}


def tables(markdown):
    """Returns `{first heading: {row: {column: cell}}}`."""
    found = {}
    for table in re.findall(r"(?:^\|.*\n)+", markdown, re.MULTILINE):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        found[header[0]] = {row[0]: dict(zip(header[1:], row[1:])) for row in rows}
    return found


def ours(by_crate):
    return {name: results for name, results in by_crate.items() if name.startswith(OURS)}


def readme_differences(run):
    readme = tables((ROOT / "README.md").read_text())
    for title, (table, scenarios) in SCENARIOS.items():
        rows = readme.get(title, {})
        for label in rows.keys() ^ scenarios.keys():
            yield f"README.md and this script do not both have the row {label!r}"
        for label in rows.keys() & scenarios.keys():
            if OURS not in rows[label]:
                yield f"README.md has no result of {OURS} for {label!r}"
            for name, cell in ours(rows[label]).items():
                # A result may be followed by a link to its limits.
                claimed = cell.partition(", [")[0]
                for column in scenarios[label]:
                    seen = run[table][name][column]
                    if (name, column) == (RESUMABLE, HUNG):
                        seen += f", or {run[table][BOUNDED][column]} with a 5 s timeout inside"
                    if claimed != seen:
                        yield f"README.md, {label!r}, {name}: says {claimed!r}, but the run gave {seen!r}"


def comparison_differences(run):
    page = tables((ROOT / "docs/comparison.md").read_text())
    for title, table in run.items():
        if ours(page.get(title, {})) != ours(table):
            yield f"docs/comparison.md: the rows of {OURS} in the table {title!r} differ from the run's"


def main():
    output = sys.stdin.read()
    print(output, end="")
    run = tables(output)
    for table, _ in SCENARIOS.values():
        if table not in run:
            sys.exit(f"the run printed no table {table!r}")
    differences = [*readme_differences(run), *comparison_differences(run)]
    if differences:
        sys.exit("\n".join(differences))


main()
