use once_async::LazyAsync;
use tracing::{Instrument, info_span};

tokio::task_local!(static USER: &'static str);

static SCHEMA: LazyAsync<String> = LazyAsync::new(|| {
    let read = USER.scope("system", read_schema());
    Box::pin(read.instrument(info_span!(parent: None, "schema")))
});
