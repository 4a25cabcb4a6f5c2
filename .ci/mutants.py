"""Weakens each ordering, and removes each wake in src, one at a time, and names what catches it.

The quick loom models are tried first, then the quick tests, and then the slow ones of each.
Exits with 1 if a mutant survives.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "target" / "mutants"
TREE = WORK / "tree"

# What a method is called on, or the path of a function: `cx.waker().`, `held.to_wake.`, `sys::futex::`.
RECEIVER = r"(?:\w+(?:\([\w&.]*\))?(?:\.|::))+"
ARGUMENTS = r"\((?:[^()]|\([^()]*\))*\)"
# The names of functions that wake, or that complete a gate. `after_wake` and `will_wake` only speak of a wake.
WAKES = r"(?!after_|will_)(?:(?:\w+_)?(?:wake|unpark|complete)(?:_\w+)?|notify_all)"

# Each match of a pattern is one mutant. A pattern describes a kind of step, and never quotes one line.
MUTATIONS = [
    # As a value, since a type or a variant may have the same name.
    (r"(?<!: )\b([\w:]*Ordering::)?(Acquire|Release|AcqRel|SeqCst)(?=[,);])", "core::sync::atomic::Ordering::Relaxed"),
    (r"\bWaker::wake\b", "drop"),
    (RECEIVER + WAKES + ARGUMENTS, "()"),
    (r"\bFUTEX_WAKE\b", "-1"),
    # A thread that does not say that it parks gets no wake.
    (RECEIVER + r"set_parked\(\)", "()"),
]

# Each mutant is built anew, so only loom itself is worth optimizing.
UNOPTIMIZED = ["--config", "profile.release.package.once-async.opt-level=0"]
LOOM = ("--cfg loom", [*UNOPTIMIZED, "--release", "--features", "loom,map", "--test", "loom"])
TESTS = {name: ["--all-features", "--test", name] for name in ["cell", "lazy", "map", "deadlock"]}
# A task's budget is unknown without tokio, which takes other paths.
TESTS["lazy without tokio"] = ["--features", "map", "--test", "lazy"]
# For each folder, the tests and the modules of models that are likeliest to catch its mutants.
TRY_FIRST = {"attempt": ["lazy", "map"], "diagnosis": ["deadlock", "diagnosis"], "lazy": ["lazy"], "map": ["map"]}
# A case is slow if it needs longer than this on the unchanged code.
QUICK_SECONDS = 0.5
SECONDS_ALLOWED = {"quick": 10, "slow": 120}
BOUNDED = os.environ | {"LOOM_MAX_PREEMPTIONS": "4"}
SLOW = set()

# `text` is the whole file at `path`, as changed.
Mutant = namedtuple("Mutant", "path label text")


def mutants():
    for path in sorted((ROOT / "src").rglob("*.rs")):
        # The loom shim is not the product, and the other two cannot be run on Linux.
        if "model" in path.parts[len(ROOT.parts) :] or path.name in ("apple.rs", "windows.rs"):
            continue
        lines = path.read_text().splitlines(keepends=True)
        for index, line in enumerate(lines):
            if line.lstrip().startswith(("//", "use ")):
                continue
            for pattern, replacement in MUTATIONS:
                for match in re.finditer(pattern, line):
                    changed = line[: match.start()] + replacement + line[match.end() :]
                    text = "".join(lines[:index] + [changed] + lines[index + 1 :])
                    relative = path.relative_to(ROOT)
                    yield Mutant(relative, f"{relative}:{index + 1}  `{match.group()}`", text)


def cargo(flags, arguments):
    directory = WORK / ("build" + flags.replace("--cfg ", "-"))
    env = os.environ | {"RUSTFLAGS": flags, "CARGO_TARGET_DIR": str(directory), "CARGO_INCREMENTAL": "1"}
    env["CARGO_PROFILE_DEV_DEBUG"] = "0"
    result = subprocess.run(["cargo", *arguments], cwd=TREE, env=env, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return result.stdout


def build(flags, arguments):
    messages = cargo(flags, ["test", "--no-run", "--message-format=json-render-diagnostics", *arguments])
    return filter(None, (json.loads(line).get("executable") for line in messages.splitlines()))


def cases(flags, arguments):
    found = []
    for binary in build(flags, arguments):
        listing = subprocess.check_output([binary, "--list"], text=True)
        found += [(binary, name) for name in re.findall(r"^(\S+): test$", listing, re.M)]
    return found


def outcome(case, seconds):
    """Runs a case in a process of its own, since a failing model may abort."""
    binary, name = case
    try:
        result = subprocess.run([binary, "--exact", name], env=BOUNDED, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return "hangs"
    return "fails" if result.returncode else "passes"


def first_failure(kind, speed, found):
    found = [case for case in found if (case[1] in SLOW) == (speed == "slow")]
    # Many tests only wait, so several run at once.
    with ThreadPoolExecutor(4 if kind == "test" and speed == "quick" else 1) as pool:
        for (_, name), result in zip(found, pool.map(lambda case: outcome(case, SECONDS_ALLOWED[speed]), found)):
            # Loom reports a hang itself, so a model that runs long has only been given more to explore.
            if result == "fails" or (result == "hangs" and kind == "test"):
                pool.shutdown(cancel_futures=True)
                return f"{kind} {name} {result}"
    return None


def tests(target, flags=""):
    return cases(flags, TESTS[target])


def flags_for(path):
    return "--cfg once_async_portable" if path.name == "emulated.rs" else ""


def catcher(path):
    likely = TRY_FIRST.get(path.parts[1], [])
    models = [] if "native" in path.parts else cases(*LOOM)
    models.sort(key=lambda case: case[1].split("::")[0] not in likely)
    for speed in SECONDS_ALLOWED:
        if failure := first_failure("model", speed, models):
            return failure
        for target in sorted(TESTS, key=lambda name: name not in likely):
            if failure := first_failure("test", speed, tests(target, flags_for(path))):
                return failure
    return None


def check_unchanged():
    """Other checks see the slow cases to their ends."""
    for case in cases(*LOOM) + [case for target in TESTS for case in tests(target)]:
        result = outcome(case, QUICK_SECONDS)
        if result == "fails":
            sys.exit(f"{case[1]} fails without any mutation")
        if result == "hangs":
            SLOW.add(case[1])


def check_patterns():
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.rs"))
    if stale := [pattern for pattern, _ in MUTATIONS if not re.search(pattern, source, re.M)]:
        sys.exit(f"these patterns match nothing: {stale}")


@contextmanager
def applied(mutant):
    file = TREE / mutant.path
    unchanged = file.read_text()
    file.write_text(mutant.text)
    yield
    file.write_text(unchanged)


def compile_all(chosen):
    for mutant in chosen:
        print(mutant.label, flush=True)
        with applied(mutant):
            cargo(flags_for(mutant.path), ["check", "--all-features"])
    print(f"{len(chosen)} mutants compile")


def catch_all(chosen):
    check_unchanged()
    caught = 0
    for mutant in chosen:
        with applied(mutant):
            found = catcher(mutant.path)
        caught += bool(found)
        print(f"{mutant.label}  {found or 'SURVIVED'}", flush=True)
    print(f"{caught} of {len(chosen)} mutants caught")
    if caught < len(chosen):
        sys.exit(1)


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="only name the mutants")
    parser.add_argument("--check", action="store_true", help="only see that each compiles")
    parser.add_argument("parts", nargs="*", default=[""], help="keep the mutants whose labels contain one of these")
    options = parser.parse_args()

    check_patterns()
    chosen = [mutant for mutant in mutants() if any(part in mutant.label for part in options.parts)]
    if not chosen:
        sys.exit("no mutant has such a label")
    if options.list:
        for mutant in chosen:
            print(mutant.label)
        return

    shutil.rmtree(TREE, ignore_errors=True)
    shutil.copytree(ROOT, TREE, ignore=shutil.ignore_patterns("target", ".*"), copy_function=shutil.copy)
    if options.check:
        compile_all(chosen)
    else:
        catch_all(chosen)


main()
