use once_async::{LazyAsync, OnceAsync};
use tokio::runtime::Runtime;

fn from_lazy(runtime: &Runtime, port: &LazyAsync<u16>) -> u16 {
    let _context = runtime.enter();
    *port.force_blocking()
}

fn from_cell(runtime: &Runtime, port: &OnceAsync<u16>) -> u16 {
    *runtime.block_on(port.get_or_init(load()))
}
