// WebAssembly without threads.

import assert from "node:assert";
import { readFileSync } from "node:fs";

import { instantiate } from "./host.mjs";

const bytes = readFileSync(process.argv[2]);

for (const block of [(wasm) => wasm.wait_for_ever(), (wasm) => wasm.times_out(1000)]) {
  const wasm = instantiate(bytes);
  wasm.report_panics();
  assert.equal(wasm.without_waiting(), 42);
  assert.throws(() => block(wasm), /a blocking call would have to wait/);
}
console.log("without threads: the async API works, and a call that would block panics with its message");
