import assert from "node:assert";
import { readFileSync } from "node:fs";

const module = new WebAssembly.Module(readFileSync(process.argv[2]));

for (const timed of [0, 1]) {
  let message;
  const report_panic = (at, length) => {
    message = Buffer.from(exports.memory.buffer, at, length).toString();
  };
  const { exports } = new WebAssembly.Instance(module, { host: { report_panic } });
  assert.equal(exports.without_waiting(), 42);
  assert.throws(() => exports.would_wait(timed), WebAssembly.RuntimeError);
  assert.match(message, /a blocking call would have to wait/);
}
console.log("wasm32: the async API works, and a call that would block panics with its message");
