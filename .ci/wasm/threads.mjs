// WebAssembly with threads, each of which is an instance of the module on one memory.

import assert from "node:assert";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { Worker, isMainThread, parentPort, workerData } from "node:worker_threads";

import { instantiate, sharedMemory } from "./host.mjs";

// Node lets its main thread sleep. A browser traps instead, so this makes each sleep a trap.
function asInBrowser(bytes) {
  const WAIT32 = Buffer.from([0xfe, 0x01, 0x02, 0x00]);
  const UNREACHABLE = 0x00;
  const patched = Buffer.from(bytes);
  for (let at; (at = patched.indexOf(WAIT32)) >= 0; ) {
    patched.fill(UNREACHABLE, at, at + WAIT32.length);
  }
  return patched;
}

// Starts a new program, with a worker for each call. Returns its main thread and their results.
async function start(bytes, calls) {
  const memory = sharedMemory();
  const main = instantiate(asInBrowser(bytes), memory);
  main.report_panics();
  const results = [];
  for (const call of calls) {
    const worker = new Worker(new URL(import.meta.url), { workerData: { bytes, memory, call } });
    await once(worker, "online");
    results.push(once(worker, "message").then(([result]) => result));
  }
  return [main, Promise.all(results)];
}

async function check(bytes) {
  const alone = instantiate(bytes, sharedMemory());
  alone.report_panics();
  assert.equal(alone.without_waiting(), 42);
  const before = performance.now();
  assert(alone.times_out(50));
  assert(performance.now() - before >= 50);

  const [browser] = await start(bytes, []);
  assert.throws(() => browser.times_out(50), /unreachable/);

  const [main, results] = await start(bytes, ["wait", "wait_an_hour", "take_locks_until_set", "take_locks_until_set"]);
  let rounds = 0;
  for (const end = performance.now() + 3000; performance.now() < end; rounds++) {
    main.take_locks();
  }
  while (!main.try_set(7));
  assert.deepEqual(await results, [7, 7, 7, 7]);
  console.log(`with threads: waits time out and are woken, and the main thread never slept in ${rounds} rounds`);
}

if (isMainThread) {
  await check(readFileSync(process.argv[2]));
} else {
  const { bytes, memory, call } = workerData;
  parentPort.postMessage(instantiate(bytes, memory)[call]());
}
