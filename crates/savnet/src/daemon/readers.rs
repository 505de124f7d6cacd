//! The threads that read files again when they change, and that talk to RPKI caches.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use savnet_engine::{Data, Delivery, Event, SourceId};
use savnet_feeds::rpki::{RtrAttempts, RtrClient};
use tokio::sync::mpsc;

use crate::files;

/// How often a thread checks its files, and checks whether it is still wanted.
const TICK: Duration = Duration::from_millis(500);
/// How long a cache may take to connect, and may be silent while it owes us an answer.
const CACHE_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest pause between attempts to reach a cache. A cache's own retry interval is often ten
/// minutes, which is too long to go without data.
const LONGEST_RETRY: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Readers {
    /// Each thread ends when its token is dropped.
    tokens: BTreeMap<SourceId, Arc<()>>,
    sender: mpsc::Sender<Event>,
    events: mpsc::Receiver<Event>,
    /// The errors to deliver for the sources whose thread could not be started.
    failures: Vec<Event>,
}

impl Readers {
    pub(super) fn new() -> Self {
        let (sender, events) = mpsc::channel(16);
        Self { tokens: BTreeMap::new(), sender, events, failures: Vec::new() }
    }

    /// Starts a thread for each new source, and stops the threads of removed ones.
    pub(super) fn configure(&mut self, sources: &[SourceId]) {
        self.tokens.retain(|id, _| sources.contains(id));
        for id in sources {
            if self.tokens.contains_key(id) {
                continue;
            }
            let token = Arc::new(());
            let reader = Reader {
                id: id.clone(),
                alive: Arc::downgrade(&token),
                events: self.sender.clone(),
            };
            match std::thread::Builder::new().name("feed".into()).spawn(|| reader.run()) {
                Ok(_) => _ = self.tokens.insert(id.clone(), token),
                Err(error) => {
                    let error = format!("cannot start a thread: {error}");
                    self.failures.push(Event::Source(id.clone(), Err(error)));
                }
            }
        }
    }

    /// Waits until a source delivers something. Safe to cancel.
    pub(super) async fn next(&mut self) -> Option<Event> {
        match self.failures.pop() {
            Some(failure) => Some(failure),
            None => self.events.recv().await,
        }
    }
}

/// One source's thread.
struct Reader {
    id: SourceId,
    alive: Weak<()>,
    events: mpsc::Sender<Event>,
}

impl Reader {
    fn run(self) {
        match &self.id {
            SourceId::Cache(address) => self.follow_cache(address),
            _ => self.watch_files(),
        }
    }

    fn is_wanted(&self) -> bool {
        self.alive.strong_count() > 0
    }

    fn deliver(&self, delivery: Result<Delivery, String>) {
        if self.is_wanted() {
            _ = self.events.blocking_send(Event::Source(self.id.clone(), delivery));
        }
    }

    fn watch_files(&self) {
        let stamps = || self.id.paths().iter().map(|path| FileStamp::of(path)).collect::<Vec<_>>();
        let mut last_read = None;
        while self.is_wanted() {
            let before = stamps();
            if last_read.as_ref() != Some(&before) {
                let outcome = files::read(&self.id, &|_| {}).map(|(delivery, _)| delivery);
                // A file that changed meanwhile was being written, and may have been read in part.
                if stamps() == before {
                    self.deliver(outcome.map_err(|error| error.to_string()));
                    last_read = Some(before);
                }
            }
            std::thread::sleep(TICK);
        }
    }

    fn follow_cache(&self, address: &str) {
        let mut attempts = RtrAttempts::default();
        let mut pause = TICK;
        let mut longest_pause = LONGEST_RETRY;
        while self.is_wanted() {
            let mut client = attempts.client();
            let error = match connect(address) {
                Err(error) => error,
                Ok(mut stream) => {
                    let outcome = self.run_session(&mut stream, &mut client, || pause = TICK);
                    let Err(error) = outcome else { return };
                    close(stream, &client.take_output());
                    let cause = error.get_ref().and_then(|error| error.downcast_ref());
                    let retry_at_once = attempts.handle_end(&client, cause);
                    if retry_at_once {
                        continue;
                    }
                    error
                }
            };
            self.deliver(Err(error.to_string()));

            longest_pause = longest_pause.min(client.timers().retry);
            pause = (pause * 2).min(longest_pause);
            std::thread::sleep(pause);
        }
    }

    /// Runs one connection until it fails, or until the source is no longer wanted. Calls
    /// `on_end_of_data` each time that the cache delivers or confirms its data.
    fn run_session(
        &self,
        stream: &mut TcpStream,
        client: &mut RtrClient,
        mut on_end_of_data: impl FnMut(),
    ) -> io::Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        let mut silent_since = Instant::now();
        let mut confirmed_at = Instant::now();
        while self.is_wanted() {
            if !client.is_waiting() && confirmed_at.elapsed() >= client.timers().refresh {
                client.refresh();
                silent_since = Instant::now();
            } else if client.is_waiting() && silent_since.elapsed() >= CACHE_TIMEOUT {
                return Err(io::Error::other("the cache does not answer"));
            }
            stream.write_all(&client.take_output())?;

            let len = match stream.read(&mut buffer) {
                Ok(0) if client.is_waiting() => {
                    let message = "the cache closed the connection before End of Data";
                    return Err(io::Error::other(message));
                }
                Ok(0) => return Err(io::Error::other("the cache closed the connection")),
                Ok(len) => len,
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => continue,
                    _ => return Err(error),
                },
            };

            let deliver = |client: &RtrClient, rpki: Option<_>| {
                let mut delivery = Delivery::default();
                delivery.data = rpki.map(|rpki| Data::Rpki(Arc::new(rpki)));
                delivery.lifetime = Some(client.timers().expire);
                delivery.note = note(client);
                delivery.lacks_aspas = !client.has_aspas();
                self.deliver(Ok(delivery));
                confirmed_at = Instant::now();
                on_end_of_data();
            };
            client.handle_received(&buffer[..len], deliver).map_err(io::Error::other)?;
            silent_since = Instant::now();
        }
        Ok(())
    }
}

/// The metadata that changes when a file is written or replaced.
#[derive(PartialEq, Eq)]
struct FileStamp {
    modified: SystemTime,
    ctime: i64,
    ctime_nanoseconds: i64,
    inode: u64,
    size: u64,
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self {
            modified: file.modified().ok()?,
            ctime: file.ctime(),
            ctime_nanoseconds: file.ctime_nsec(),
            inode: file.ino(),
            size: file.len(),
        })
    }
}

fn connect(address: &str) -> io::Result<TcpStream> {
    let mut stream = Err(io::Error::other("its name resolves to no address"));
    for candidate in address.to_socket_addrs()? {
        stream = TcpStream::connect_timeout(&candidate, CACHE_TIMEOUT);
        if stream.is_ok() {
            break;
        }
    }
    let stream = stream.map_err(|error| io::Error::other(format!("cannot connect: {error}")))?;
    stream.set_read_timeout(Some(TICK))?;
    stream.set_write_timeout(Some(CACHE_TIMEOUT))?;
    Ok(stream)
}

/// Sends the client's last output, such as an Error Report, and closes the connection.
///
/// Closing with unread data would reset the connection, and the cache could then lose that output.
/// So this keeps reading for a moment.
fn close(mut stream: TcpStream, last_output: &[u8]) {
    if last_output.is_empty() || stream.write_all(last_output).is_err() {
        return;
    }
    _ = stream.shutdown(Shutdown::Write);
    let deadline = Instant::now() + TICK;
    let mut buffer = [0; 16 * 1024];
    while Instant::now() < deadline && matches!(stream.read(&mut buffer), Ok(1..)) {}
}

/// What the status should say about a cache that works.
fn note(client: &RtrClient) -> Option<String> {
    let mut notes = Vec::new();
    if !client.has_aspas() {
        notes.push("ASPAs are unavailable: the cache does not speak RTR version 2".into());
    }
    if let Some(record) = client.irregularity() {
        notes.push(format!("the cache sent {record}"));
    }
    (!notes.is_empty()).then(|| notes.join("; "))
}
