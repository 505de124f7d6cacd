//! The daemon's log, with a rate limit so that no peer can flood it.

use std::collections::HashMap;
use std::fmt::Debug;
use std::io::IsTerminal;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

/// Each line of code may log this many times at once about one subject, and then once per interval.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(10);

static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct Options {
    /// The format of the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
    /// The lowest level to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

impl Options {
    /// The arguments that make another `savnet` process log in the same way.
    pub(crate) fn arguments(self) -> [String; 2] {
        let format = match self.log_format {
            Format::Text => "text",
            Format::Json => "json",
        };
        [format!("--log-format={format}"), format!("--log-level={}", self.log_level)]
    }
}

pub(crate) fn init(Options { log_format: format, log_level: level }: Options) {
    let registry = tracing_subscriber::registry()
        .with(LevelFilter::from_level(level))
        .with(RateLimit::default());
    let output = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        Format::Text => registry.with(output.with_ansi(std::io::stderr().is_terminal())).init(),
        Format::Json => registry.with(output.json().flatten_event(true)).init(),
    }
}

/// How many lines the rate limit has suppressed.
pub(crate) fn suppressed() -> u64 {
    SUPPRESSED.load(Ordering::Relaxed)
}

/// A token bucket for each line of code and subject, stored as the time at which it is full again.
#[derive(Debug, Default)]
struct RateLimit(Mutex<HashMap<(Identifier, String), Instant>>);

/// What an event is about: a configured peer, source or setting. All other events have the empty
/// subject, so that unknown hosts share one bucket and cannot make the table grow.
#[derive(Default)]
struct Subject(String);

impl Visit for Subject {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if matches!(field.name(), "peer" | "source" | "setting") {
            self.0 = format!("{value:?}");
        }
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let now = Instant::now();
        let mut subject = Subject::default();
        event.record(&mut subject);

        let mut buckets = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let full_at = buckets.entry((event.metadata().callsite(), subject.0)).or_insert(now);
        let allowed = *full_at <= now + INTERVAL * (BURST - 1);
        if allowed {
            *full_at = now.max(*full_at) + INTERVAL;
        } else {
            SUPPRESSED.fetch_add(1, Ordering::Relaxed);
        }
        allowed
    }
}
