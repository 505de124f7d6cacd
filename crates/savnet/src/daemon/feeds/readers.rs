//! The threads that read files again when they change, and that talk to RPKI caches.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use savnet_feeds::FileError;
use savnet_feeds::routes::RouteFiles;
use savnet_feeds::rpki::{Export, RtrClient, RtrError, Slurm};
use tokio::sync::mpsc;

use super::Event;
use super::source::{Data, Delivery, SourceId};

/// How often a thread looks at its files, and whether it is still wanted.
const TICK: Duration = Duration::from_millis(500);
/// How long a cache may take to connect, and may be silent while it owes us an answer.
const CACHE_TIMEOUT: Duration = Duration::from_secs(30);
/// A cache's own retry interval is often ten minutes, which is long to go without data.
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub(super) struct Reader {
    pub(super) id: SourceId,
    pub(super) alive: Weak<()>,
    pub(super) events: mpsc::Sender<Event>,
}

impl Reader {
    pub(super) fn run(self) {
        match &self.id {
            SourceId::RouteFiles(paths) => self.watch(paths, |as_of| {
                let mut files = RouteFiles::default();
                paths.iter().try_for_each(|path| files.read_file(path, &|_| {}).map(drop))?;
                Ok(Delivery {
                    data: Some(Data::Routes(files.into_routes())),
                    as_of,
                    lifetime: None,
                    note: None,
                })
            }),
            SourceId::RpkiFile(path) => self.watch(std::slice::from_ref(path), |modified| {
                let export = Export::read_file(path, &|_| {})?;
                let lifetime = export
                    .expires
                    .map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
                let as_of = export.built.unwrap_or(modified);
                Ok(Delivery {
                    data: Some(Data::Rpki(export.rpki.into())),
                    as_of,
                    lifetime,
                    note: export.warning,
                })
            }),
            SourceId::SlurmFile(path) => self.watch(std::slice::from_ref(path), |as_of| {
                let slurm = Arc::new(Slurm::read_file(path, &|_| {})?);
                Ok(Delivery { data: Some(Data::Slurm(slurm)), as_of, lifetime: None, note: None })
            }),
            SourceId::Cache(address) => self.follow_cache(address),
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

    /// `read` is given the time of the newest change.
    fn watch(&self, paths: &[PathBuf], read: impl Fn(SystemTime) -> Result<Delivery, FileError>) {
        let stamp = |path: &PathBuf| {
            let file = path.metadata().ok()?;
            Some((file.modified().ok()?, file.ctime(), file.ctime_nsec(), file.ino(), file.len()))
        };
        let stamps = || paths.iter().map(stamp).collect::<Vec<_>>();
        let mut known = None;
        while self.is_wanted() {
            let before = stamps();
            if known.as_ref() != Some(&before) {
                let outcome = read(
                    before
                        .iter()
                        .flatten()
                        .map(|stamp| stamp.0)
                        .max()
                        .unwrap_or(SystemTime::UNIX_EPOCH),
                );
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
        let (mut version, mut pause, mut longest) = (None, TICK, LONGEST_RETRY);
        while self.is_wanted() {
            let mut client = RtrClient::new(version.take());
            let Err(error) = self.converse(address, &mut client, || pause = TICK) else { return };
            if let Some(&RtrError::Downgrade(older)) =
                error.get_ref().and_then(|error| error.downcast_ref())
            {
                version = Some(older);
                continue;
            }
            self.deliver(Err(error.to_string()));
            longest = longest.min(client.timers().retry);
            pause = (pause * 2).min(longest);
            std::thread::sleep(pause);
        }
    }

    /// Runs one connection until it fails, or until the source is no longer wanted.
    fn converse(
        &self,
        address: &str,
        client: &mut RtrClient,
        mut succeeded: impl FnMut(),
    ) -> io::Result<()> {
        let mut stream = Err(io::Error::other("its name has no address"));
        for candidate in address.to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&candidate, CACHE_TIMEOUT));
        }
        let mut stream =
            stream.map_err(|error| io::Error::other(format!("cannot connect: {error}")))?;
        stream.set_read_timeout(Some(TICK))?;
        stream.set_write_timeout(Some(CACHE_TIMEOUT))?;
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
                let note = (!client.has_aspas()).then(|| {
                    "ASPAs are unavailable: the cache does not speak RTR version 2".into()
                });
                let (data, lifetime) =
                    (rpki.map(|rpki| Data::Rpki(Arc::new(rpki))), Some(client.timers().expire));
                self.deliver(Ok(Delivery { data, as_of: SystemTime::now(), lifetime, note }));
                confirmed = Instant::now();
                succeeded();
            };
            client.handle_received(&buffer[..len], deliver).map_err(io::Error::other)?;
            heard = Instant::now();
        }
        Ok(())
    }
}
