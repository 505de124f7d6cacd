//! The BMP listener, and the routers that report to it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use savnet_feeds::routes::{BmpDecoder, BmpEvent, Station};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::Event;
use crate::daemon::acceptor::Acceptor;

/// Events name their connection by a serial number, so that those of an old one can be dropped.
#[derive(Debug)]
pub(super) enum BmpNews {
    Connected(IpAddr, TcpStream),
    Reports(IpAddr, u64, Vec<BmpEvent>),
    Closed(IpAddr, u64, String),
}

#[derive(Debug, Default)]
pub(super) struct Router {
    pub(super) station: Station,
    pub(super) last_heard: Option<Instant>,
    pub(super) error: Option<String>,
    connection: Option<(u64, AbortHandle)>,
}

impl Router {
    fn disconnect(&mut self) {
        self.connection.take().into_iter().for_each(|(_, task)| task.abort());
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.disconnect();
    }
}

#[derive(Debug, Default)]
pub(super) struct Bmp {
    /// One for each address that may connect.
    pub(super) routers: BTreeMap<IpAddr, Router>,
    acceptor: Option<Acceptor>,
    serial: u64,
}

impl Bmp {
    /// Changes nothing if it fails.
    pub(super) fn listen(
        &mut self,
        address: Option<SocketAddr>,
        events: &mpsc::Sender<Event>,
    ) -> anyhow::Result<()> {
        let events = events.clone();
        Acceptor::replace(&mut self.acceptor, address, move |stream, from| {
            _ = events.try_send(Event::Bmp(BmpNews::Connected(from, stream)));
        })
    }

    pub(super) fn admit(&mut self, addresses: &[IpAddr]) {
        let addresses = if self.acceptor.is_some() { addresses } else { &[] };
        self.routers.retain(|address, _| addresses.contains(address));
        addresses.iter().for_each(|&address| _ = self.routers.entry(address).or_default());
    }

    pub(super) fn handle(
        &mut self,
        news: BmpNews,
        stale_time: Duration,
        events: &mpsc::Sender<Event>,
        now: Instant,
    ) {
        let (BmpNews::Connected(from, _) | BmpNews::Reports(from, ..) | BmpNews::Closed(from, ..)) =
            news;
        let Some(router) = self.routers.get_mut(&from) else {
            return tracing::warn!(%from, "refused a BMP connection: it is not in `bmp_routers`");
        };
        let current = router.connection.as_ref().map(|&(serial, _)| serial);
        let error = match news {
            BmpNews::Connected(_, stream) => {
                router.disconnect();
                self.serial += 1;
                router.connection = Some((
                    self.serial,
                    tokio::spawn(read(stream, from, self.serial, events.clone())).abort_handle(),
                ));
                router.station.handle_connected(stale_time, now);
                tracing::info!(source = %from, "BMP connection established");
                None
            }
            BmpNews::Reports(_, serial, reports) if Some(serial) == current => router
                .station
                .handle_events(reports, now)
                .err()
                .map(|_| "it sent more routes than the limit".into()),
            BmpNews::Closed(_, serial, cause) if Some(serial) == current => Some(cause),
            _ => return,
        };
        if let Some(error) = &error {
            tracing::warn!(source = %from, "BMP connection lost: {error}");
            router.disconnect();
            router.station.handle_closed(stale_time, now);
        }
        (router.error, router.last_heard) = (error, Some(now));
    }
}

async fn read(mut stream: TcpStream, from: IpAddr, serial: u64, events: mpsc::Sender<Event>) {
    // BMP has no keepalive of its own.
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive);
    let (mut decoder, mut buffer) = (BmpDecoder::default(), vec![0; 64 * 1024]);
    let cause = loop {
        let reports = match stream.read(&mut buffer).await {
            Ok(0) => break "the router closed the connection".into(),
            Ok(len) => decoder.push(&buffer[..len]),
            Err(error) => break error.to_string(),
        };
        match reports {
            Ok(reports) if reports.is_empty() => {}
            Ok(reports) => {
                _ = events.send(Event::Bmp(BmpNews::Reports(from, serial, reports))).await
            }
            Err(error) => break error.to_string(),
        }
    };
    _ = events.send(Event::Bmp(BmpNews::Closed(from, serial, cause))).await;
}
