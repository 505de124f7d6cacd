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
    /// It names its connection by a serial number, so that the news of an old one can be dropped.
    News(IpAddr, u64, BmpNews),
}

/// Dropping it closes the connection.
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
        let (admitted, connections) = Default::default();
        Self { acceptor: None, admitted, connections, serial: 0, sender, messages, main_thread }
    }

    /// Changes nothing if it fails.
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
                tracing::warn!(%from, "refused a BMP connection: it is not in `bmp_routers`");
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
            Message::News(from, serial, news) => {
                (self.connections.get(&from)?.serial == serial).then_some(Event::Bmp(from, news))
            }
        }
    }
}

async fn read(stream: TcpStream, from: IpAddr, serial: u64, sender: mpsc::Sender<Message>) {
    let deliver = |news| sender.send(Message::News(from, serial, news));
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
    // A worker has accepted the connection, and this makes it the present thread's.
    let mut stream = TcpStream::from_std(stream.into_std()?)?;
    // BMP has no keepalive of its own.
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive);
    let (mut decoder, mut buffer) = (BmpDecoder::new(SystemTime::now()), vec![0; 64 * 1024]);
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
            // A table is coming, and the engine has other sources to serve as well.
            tokio::task::yield_now().await;
        }
    }
}
