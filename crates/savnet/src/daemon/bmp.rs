//! The BMP listener, and one task for each router's connection.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use savnet_engine::{BmpNews, Event};
use savnet_feeds::routes::BmpDecoder;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::acceptor::Acceptor;
use super::runtimes::MainThread;
use crate::installer::sockets::SocketService;

#[derive(Debug)]
enum Message {
    Accepted(IpAddr, TcpStream),
    /// `serial` identifies the connection, so that late news from an earlier one can be dropped.
    News {
        from: IpAddr,
        serial: u64,
        news: BmpNews,
    },
}

/// A router's connection, which is closed when this is dropped.
#[derive(Debug)]
struct Connection {
    serial: u64,
    task: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Debug)]
pub(super) struct Bmp {
    acceptor: Option<Acceptor>,
    admitted: Vec<IpAddr>,
    connections: BTreeMap<IpAddr, Connection>,
    serial: u64,
    sender: mpsc::Sender<Message>,
    messages: mpsc::Receiver<Message>,
    main_thread: MainThread,
}

impl Bmp {
    pub(super) fn new(main_thread: MainThread) -> Self {
        let (sender, messages) = mpsc::channel(16);
        Self {
            acceptor: None,
            admitted: Vec::new(),
            connections: BTreeMap::new(),
            serial: 0,
            sender,
            messages,
            main_thread,
        }
    }

    /// Moves the listener to `address`, or closes it. On an error, nothing changes.
    pub(super) fn listen(
        &mut self,
        address: Option<SocketAddr>,
        sockets: &SocketService,
    ) -> anyhow::Result<()> {
        let sender = self.sender.clone();
        Acceptor::replace(&mut self.acceptor, address, sockets, move |stream, from| {
            _ = sender.try_send(Message::Accepted(from, stream));
        })
    }

    /// Accepts only these routers from now on, and closes the connections of all others.
    pub(super) fn admit(&mut self, addresses: &[IpAddr]) {
        self.connections.retain(|address, _| addresses.contains(address));
        self.admitted = addresses.into();
    }

    pub(super) fn close(&mut self, address: IpAddr) {
        self.connections.remove(&address);
    }

    /// Waits until a router connects or reports. Safe to cancel.
    pub(super) async fn next(&mut self) -> Option<Event> {
        match self.messages.recv().await? {
            Message::Accepted(from, _) if !self.admitted.contains(&from) => {
                tracing::warn!(%from, "refused a BMP connection: its address is not in `bmp_routers`");
                None
            }
            Message::Accepted(from, stream) => {
                self.serial += 1;
                let task =
                    self.main_thread.spawn(read(stream, from, self.serial, self.sender.clone()));
                let connection = Connection { serial: self.serial, task };
                self.connections.insert(from, connection);
                Some(Event::Bmp(from, BmpNews::Connected))
            }
            Message::News { from, serial, news } => {
                let is_current = self.connections.get(&from)?.serial == serial;
                is_current.then_some(Event::Bmp(from, news))
            }
        }
    }
}

async fn read(stream: TcpStream, from: IpAddr, serial: u64, sender: mpsc::Sender<Message>) {
    let deliver = |news| sender.send(Message::News { from, serial, news });
    let cause = match read_reports(stream, deliver).await {
        Ok(()) => "the router closed the connection".into(),
        Err(error) => error.to_string(),
    };
    _ = deliver(BmpNews::Closed { cause }).await;
}

async fn read_reports<F: Future>(
    stream: TcpStream,
    deliver: impl Fn(BmpNews) -> F,
) -> anyhow::Result<()> {
    // A worker accepted the connection. Registering it again moves it to this thread's runtime.
    let mut stream = TcpStream::from_std(stream.into_std()?)?;
    // BMP has no keepalive of its own.
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive);

    let mut decoder = BmpDecoder::new(SystemTime::now());
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let len = stream.read(&mut buffer).await?;
        if len == 0 {
            return Ok(());
        }
        let reports = decoder.push(&buffer[..len])?;
        if !reports.is_empty() {
            deliver(BmpNews::Reports(reports)).await;
        }
        if len == buffer.len() {
            // A full buffer means that a table is arriving. It must not starve the other sources.
            tokio::task::yield_now().await;
        }
    }
}
