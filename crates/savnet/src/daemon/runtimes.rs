//! The two tokio runtimes: one for the main thread, and one for the workers.
//!
//! Waking another thread costs more than handling a small UPDATE does. So the main thread waits for
//! its own timer and for the BMP connections itself. Every other task and socket belongs to the
//! workers, where no work of the engine can delay it.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Instant;

use tokio::runtime::{Builder, Handle};

const WORKERS: usize = 2;

/// Starts tasks and timers on the main thread. Those started in any other way go to the workers.
#[derive(Debug, Clone)]
pub(super) struct MainThread(Handle);

/// Runs the daemon's main future on the calling thread. All tasks end with it, and nothing waits
/// for them.
pub(super) fn run<F: Future>(start: impl FnOnce(MainThread) -> F) -> io::Result<F::Output> {
    let workers = Builder::new_multi_thread().worker_threads(WORKERS).enable_all().build()?;
    let main = Builder::new_current_thread().enable_all().build()?;
    let mut future = pin!(start(MainThread(main.handle().clone())));
    let output = main.block_on(poll_fn(|context| {
        let _on_workers = workers.enter();
        future.as_mut().poll(context)
    }));
    workers.shutdown_background();
    Ok(output)
}

impl MainThread {
    /// The task must not keep the thread for long, since the engine waits meanwhile.
    pub(super) fn spawn(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> tokio::task::AbortHandle {
        self.0.spawn(task).abort_handle()
    }

    /// Without a deadline, this sleeps for ever.
    pub(super) async fn sleep_until(&self, deadline: Option<Instant>) {
        let Some(deadline) = deadline else { return std::future::pending().await };
        let sleep = {
            let _on_main_thread = self.0.enter();
            tokio::time::sleep_until(deadline.into())
        };
        sleep.await;
    }
}
