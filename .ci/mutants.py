"""Weakens each ordering, and removes each wake and a few other steps in src, one at a time, and names what catches it.

The quick loom models are tried first, then the quick tests, and then the slow ones of each.
Exits with 1 if a mutant survives. Arguments keep only the mutants whose labels contain one of them.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "target" / "mutants"

# Each match of a pattern is one mutant.
MUTATIONS = [
    (r"\b(Acquire|Release|AcqRel|SeqCst)\b", "core::sync::atomic::Ordering::Relaxed"),
    (r"Waker::wake\b", "drop"),
    (r"\b(waker|taken)\.wake\(\)", "()"),
    (r"([\w.:]|\(\))+(unpark_all|wake_all|notify_all|wake_by_ref|pass_wake_on|\.complete)\(&?[\w.]*\)", "()"),
    (r"\bFUTEX_WAKE \|", "-1 |"),
    (r"chain\.set_parked\(\)", "()"),
    (r"saturating_add\(wakes\)", "saturating_add(0)"),
    (r"status\.store\(NOTIFYING, Relaxed\)", "let _ = status"),
    (r"batch\.take_second\(\)", "None"),
    # Turns.
    (r"(?<=Self::Contender => )Self::Returning\(Patience::Short\)", "Self::Contender"),
    (r"quota > 0 \|\| newest.*Contender\)", "quota > 0"),
    (r"oldest\.ticket\(\)\.is_older_than\(failed\)", "oldest.ticket().is_older_than(failed) && false"),
    (r"(?<=is_older_than\()failed", "Ticket::NONE"),
    (r"offered\.try_hold_offer\(\)", "true"),
    (r"(?<=is_due = )chain\.state\(\)", "false && chain.state()"),
    (r"self\.place_for\(node\.ticket\(\)\)", "self.place_for(Ticket::NONE)"),
    (r"(?<=Awake\(role, )ticket\.or_next\(\)", "ticket"),
    (r"Role::after_miss", "Role::after_wake"),
    # Shared attempts.
    (r"[\w.]+\.(wake_callers|complete_if_empty|end_future)\(\)", "()"),
    (r"(?<=next_futures_offer, )on_retries", "Offer::None"),
    (r" && !state\.is_woken", ""),
    (r"state\.has_future && ", ""),
    (r"state\.is_aborted = (true|false)", "_ = &state"),
    (r"last_pass\.skip\(callers\)", "last_pass.skip(callers) && false"),
    (r"self\.polls > POLLS_PER_PASS$", "self.polls > 1"),
    (r"self\.polls > POLLS_PER_PASS \*", "0 > POLLS_PER_PASS *"),
    (r"\|it\| it\.drop_future\(\)", "|_| ()"),
    (r"releases\.depth == MAX_DEPTH", "false"),
    # Diagnosis.
    (r"closed < it\.poll_began", "(closed < it.poll_began || true)"),
    (r"it\.poll_began < edge\.answered", "edge.answered > 0"),
    (r"(?<=\(now, )None(?=\);)", "it.suspended_on"),
    (r"members\.get\(it\)\.is_some\(\)", "members.get(it).is_some() || true"),
    (r"edge\.asked < deadline", "(edge.asked < deadline || true)"),
    (r"it\.edges_asked < MOST_ASKED", "true"),
    (r"edges_asked = 0", "edges_asked += 0"),
    (r"(?<=is_silent\(\) => )self\.ask\(cell\)", "()"),
    (r" && waits\.followed == chosen", ""),
    (r"graph\.withdraw\(owner, future\)", "graph.followed(owner)"),
    (r"it\.waits\.remove\(future\)", "_ = it"),
    (r"(?<=\()it\.is_running(?=, is_followed)", "true"),
    (r"it\.order \+ rotation", "it.order"),
    (r"graph\.unfollow\(outer\)", "_ = outer"),
    # Maps.
    (r"callers: 2\.\.", "callers: 3.."),
    (r"listing\.without_load < listing\.callers", "listing.callers > 1"),
    (r"listing\.without_load -= ", "_ = "),
    (r"it\.attempt\.0\.is_running\(\)", "true"),
    (r"self\.signal\.has_future\(\) \|\| ", ""),
    (r" \|\| self\.signal\.gate\(\)\.is_running\(\)", ""),
    (r"listing\.callers == 1", "true"),
    (r"Arc::get_mut\(&mut spare\.0\)", "Some(&spare.0)"),
    (r" && stays_empty", ""),
    (r"shard\.lenders == 0", "true"),
    (r"self\.attempt\.is_detached\(\)", "false"),
    (r"(?<=reserve\()too_many", "too_many.min(entries)"),
]

# Each mutant is built anew, so only loom itself is worth optimizing.
UNOPTIMIZED = ["--config", "profile.release.package.once-async.opt-level=0"]
LOOM = ("--cfg loom", [*UNOPTIMIZED, "--release", "--features", "loom,map", "--test", "loom"])
TESTS = ["cell", "lazy", "map", "deadlock"]
# For each folder, the tests and the modules of models that are likeliest to catch its mutants.
TRY_FIRST = {"attempt": ["lazy", "map"], "diagnosis": ["deadlock", "diagnosis"], "lazy": ["lazy"], "map": ["map"]}
# A case is slow if it needs longer than this on the unchanged code.
QUICK_SECONDS = 0.5
SECONDS_ALLOWED = {"quick": 10, "slow": 120}
BOUNDED = os.environ | {"LOOM_MAX_PREEMPTIONS": "4"}
SLOW = set()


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
                    yield path.relative_to(ROOT), index + 1, match.group(), text


def build(flags, arguments):
    directory = WORK / ("build" + flags.replace("--cfg ", "-"))
    env = os.environ | {"RUSTFLAGS": flags, "CARGO_TARGET_DIR": str(directory), "CARGO_INCREMENTAL": "1"}
    env["CARGO_PROFILE_DEV_DEBUG"] = "0"
    command = ["cargo", "test", "--no-run", "--message-format=json-render-diagnostics", *arguments]
    result = subprocess.run(command, cwd=WORK / "tree", env=env, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return filter(None, (json.loads(line).get("executable") for line in result.stdout.splitlines()))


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
    return cases(flags, ["--all-features", "--test", target])


def catcher(path):
    flags = "--cfg once_async_portable" if path.name == "emulated.rs" else ""
    likely = TRY_FIRST.get(path.parts[1], [])
    models = [] if "native" in path.parts else cases(*LOOM)
    models.sort(key=lambda case: case[1].split("::")[0] not in likely)
    for speed in SECONDS_ALLOWED:
        if failure := first_failure("model", speed, models):
            return failure
        for target in sorted(TESTS, key=lambda it: it not in likely):
            if failure := first_failure("test", speed, tests(target, flags)):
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


def main():
    check_patterns()
    tree = WORK / "tree"
    shutil.rmtree(tree, ignore_errors=True)
    shutil.copytree(ROOT, tree, ignore=shutil.ignore_patterns("target", ".*"), copy_function=shutil.copy)
    chosen = [it for it in mutants() if any(part in f"{it[0]}:{it[1]}" for part in sys.argv[1:] or [""])]
    check_unchanged()

    caught = 0
    for path, line, original, text in chosen:
        unchanged = (tree / path).read_text()
        (tree / path).write_text(text)
        found = catcher(path)
        (tree / path).write_text(unchanged)
        caught += bool(found)
        print(f"{path}:{line}  `{original}`  {found or 'SURVIVED'}", flush=True)
    print(f"{caught} of {len(chosen)} mutants caught")
    sys.exit(0 if chosen and caught == len(chosen) else 1)


main()
