//! The threads that read files again when they change, and that talk to RPKI caches.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use savnet_engine::{Data, Delivery, Event, SourceId};
use savnet_feeds::rpki::{RtrAttempts, RtrClient};
use tokio::sync::mpsc;

use crate::files;

/// How often a thread looks at its files, and whether it is still wanted.
const TICK: Duration = Duration::from_millis(500);
/// How long a cache may take to connect, and may be silent while it owes us an answer.
const CACHE_TIMEOUT: Duration = Duration::from_secs(30);
/// A cache's own retry interval is often ten minutes, which is long to go without data.
const LONGEST_RETRY: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Readers {
    /// A thread ends when its token goes.
    tokens: BTreeMap<SourceId, Arc<()>>,
    sender: mpsc::Sender<Event>,
    events: mpsc::Receiver<Event>,
    /// For the sources whose thread could not be started.
    failures: Vec<Event>,
}

impl Readers {
    pub(super) fn new() -> Self {
        let (sender, events) = mpsc::channel(16);
        Self { tokens: BTreeMap::new(), sender, events, failures: Vec::new() }
    }

    /// Starts and stops only the threads that differ.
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
        let stamp = |path: &PathBuf| {
            let file = path.metadata().ok()?;
            Some((file.modified().ok()?, file.ctime(), file.ctime_nsec(), file.ino(), file.len()))
        };
        let stamps = || self.id.paths().iter().map(stamp).collect::<Vec<_>>();
        let mut known = None;
        while self.is_wanted() {
            let before = stamps();
            if known.as_ref() != Some(&before) {
                let outcome = files::read(&self.id, &|_| {}).map(|(delivery, _)| delivery);
                // A file that changed meanwhile was being written, and may have been read in part.
                if stamps() == before {
                    self.deliver(outcome.map_err(|error| error.to_string()));
                    known = Some(before);
                }
            }
            std::thread::sleep(TICK);
        }
    }

    fn follow_cache(&self, address: &str) {
        let (mut attempts, mut pause, mut longest) = (RtrAttempts::default(), TICK, LONGEST_RETRY);
        while self.is_wanted() {
            let mut client = attempts.client();
            let error = match connect(address) {
                Err(error) => error,
                Ok(mut stream) => {
                    let outcome = self.converse(&mut stream, &mut client, || pause = TICK);
                    let Err(error) = outcome else { return };
                    close(stream, &client.take_output());
                    let cause = error.get_ref().and_then(|error| error.downcast_ref());
                    if attempts.handle_end(&client, cause) {
                        continue;
                    }
                    error
                }
            };
            self.deliver(Err(error.to_string()));
            longest = longest.min(client.timers().retry);
            pause = (pause * 2).min(longest);
            std::thread::sleep(pause);
        }
    }

    /// Runs one connection until it fails, or until the source is no longer wanted.
    fn converse(
        &self,
        stream: &mut TcpStream,
        client: &mut RtrClient,
        mut succeeded: impl FnMut(),
    ) -> io::Result<()> {
        let (mut buffer, mut heard, mut confirmed) =
            (vec![0; 64 * 1024], Instant::now(), Instant::now());
        while self.is_wanted() {
            if !client.is_waiting() && confirmed.elapsed() >= client.timers().refresh {
                client.refresh();
                heard = Instant::now();
            } else if client.is_waiting() && heard.elapsed() >= CACHE_TIMEOUT {
                return Err(io::Error::other("the cache does not answer"));
            }
            stream.write_all(&client.take_output())?;
            let len = match stream.read(&mut buffer) {
                Ok(0) if client.is_waiting() => {
                    return Err(io::Error::other(
                        "the cache closed the connection before End of Data",
                    ));
                }
                Ok(0) => return Err(io::Error::other("the cache closed the connection")),
                Ok(len) => len,
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                    ) =>
                {
                    continue;
                }
                Err(error) => return Err(error),
            };
            let deliver = |client: &RtrClient, rpki: Option<_>| {
                let mut delivery = Delivery::default();
                delivery.data = rpki.map(|rpki| Data::Rpki(Arc::new(rpki)));
                delivery.lifetime = Some(client.timers().expire);
                delivery.note = note(client);
                delivery.lacks_aspas = !client.has_aspas();
                self.deliver(Ok(delivery));
                confirmed = Instant::now();
                succeeded();
            };
            client.handle_received(&buffer[..len], deliver).map_err(io::Error::other)?;
            heard = Instant::now();
        }
        Ok(())
    }
}

fn connect(address: &str) -> io::Result<TcpStream> {
    let mut stream = Err(io::Error::other("its name has no address"));
    for candidate in address.to_socket_addrs()? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&candidate, CACHE_TIMEOUT));
    }
    let stream = stream.map_err(|error| io::Error::other(format!("cannot connect: {error}")))?;
    stream.set_read_timeout(Some(TICK))?;
    stream.set_write_timeout(Some(CACHE_TIMEOUT))?;
    Ok(stream)
}

/// To close with unread data resets the connection, and the cache may then lose our Error Report.
/// So we read on for a moment.
fn close(mut stream: TcpStream, last_words: &[u8]) {
    if last_words.is_empty() || stream.write_all(last_words).is_err() {
        return;
    }
    _ = stream.shutdown(Shutdown::Write);
    let (deadline, mut buffer) = (Instant::now() + TICK, [0; 16 * 1024]);
    while Instant::now() < deadline && matches!(stream.read(&mut buffer), Ok(1..)) {}
}

fn note(client: &RtrClient) -> Option<String> {
    let mut notes = Vec::new();
    if !client.has_aspas() {
        notes.push("ASPAs are unavailable: the cache does not speak RTR version 2".into());
    }
    notes.extend(client.irregularity().map(|record| format!("the cache sent {record}")));
    (!notes.is_empty()).then(|| notes.join("; "))
}
