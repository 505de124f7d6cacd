//! Waiting for conditions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};

/// No wait should take nearly this long, even on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on SIGINT, SIGTERM and SIGHUP make every wait fail, so that the caller returns and
/// its labs are dropped.
pub fn stop_on_signals() -> std::io::Result<()> {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Waits for one of the signals that [`stop_on_signals`] has registered.
pub fn wait_for_signal() {
    while !INTERRUPTED.load(Ordering::Relaxed) {
        std::thread::sleep(LONGEST_PAUSE);
    }
}

/// Calls `look` until it finds something or fails. `what` completes "gave up waiting for ...".
pub fn wait_for<T>(
    what: &str,
    mut look: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    let mut pause = FIRST_PAUSE;
    loop {
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        match look()? {
            Some(found) => return Ok(found),
            None if Instant::now() > deadline => bail!("gave up waiting for {what}"),
            None => std::thread::sleep(pause),
        }
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
