//! Threads and tasks share one value, made by whichever of them comes first.

use once_async::OnceAsync;

static GREETING: OnceAsync<String> = OnceAsync::new();

#[tokio::main]
async fn main() {
    let thread = std::thread::spawn(|| GREETING.get_or_init_blocking(|| "made by a thread".into()));
    let task = tokio::spawn(GREETING.get_or_init(async { "made by a task".into() }));

    let (from_task, from_thread) = (task.await.unwrap(), thread.join().unwrap());
    assert!(std::ptr::eq(from_task, from_thread));
    println!("both got the value {from_task}");
}
