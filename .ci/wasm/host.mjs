// Instantiates the module as one thread, with the little that it needs of a C library.

const PAGE = 1 << 16;
const STACK_PAGES = 16;

export function sharedMemory() {
  return new WebAssembly.Memory({ initial: 64, maximum: (1 << 30) / PAGE, shared: true });
}

// Returns the exports. A panic in one of them is thrown as an `Error` with its message.
export function instantiate(bytes, shared) {
  const memory = () => shared ?? exports.memory;
  const takePages = (pages) => memory().grow(pages) * PAGE;
  const view = (at, length) => Buffer.from(memory().buffer, at, length);

  // The checks allocate little, so each block is new pages and none is freed.
  const malloc = (size) => takePages(Math.ceil(size / PAGE));
  const provided = {
    memory: shared,
    malloc,
    free() {},
    realloc(old, size) {
      const block = malloc(size);
      view(old, size).copy(view(block, size));
      return block;
    },
    clock_gettime(_clock, timespec) {
      const now = process.hrtime.bigint();
      view(timespec, 12).writeBigInt64LE(now / 1_000_000_000n);
      view(timespec, 12).writeInt32LE(Number(now % 1_000_000_000n), 8);
      return 0;
    },
    report_panic(at, length) {
      throw new Error(view(at, length).toString());
    },
  };

  const module = new WebAssembly.Module(bytes);
  const imports = {};
  for (const { module: from, name } of WebAssembly.Module.imports(module)) {
    const missing = () => {
      throw new Error(`the host lacks ${name}`);
    };
    (imports[from] ??= {})[name] = provided[name] ?? missing;
  }
  const { exports } = new WebAssembly.Instance(module, imports);
  if (shared) {
    exports.__stack_pointer.value = takePages(STACK_PAGES) + STACK_PAGES * PAGE;
    exports.__wasm_init_tls(takePages(1));
  }
  return exports;
}
