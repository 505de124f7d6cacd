//! A minimal SAVNET speaker on the tokio driver.
//!
//! Without arguments, two speakers connect to each other on loopback. One announces an SPA, the
//! other prints it, and the program ends:
//!
//! ```text
//! cargo run -p savnet-session --example speaker
//! ```
//!
//! With an address, one speaker dials that peer and prints the SPAs that it receives, until you
//! stop it. The peer's AS number and our router-id may follow:
//!
//! ```text
//! cargo run -p savnet-session --example speaker -- 192.0.2.1:1790 64500 192.0.2.200
//! ```
//!
//! A savnet daemon needs a `[[peer]]` with this machine's address. With `reflector_client = true`
//! it also sends the SPAs of other routers. Use a test router, or remove the entry afterwards:
//! a daemon holds its lists while the table of a configured peer is missing.
//!
//! A complete speaker also answers ROUTE-REFRESH, keeps a lost peer's SPAs as stale, and selects
//! among copies. `savnet-decision` does those things.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use savnet_codec::{
    Afi, Asn, Attributes, Family, Message, Miig, Negotiated, Nlri, RouterId, Spa, SpaKey, Tag,
    Update,
};
use savnet_session::SessionConfig;
use savnet_session::net::{Listener, Outbox, Peer, PeerEvent, Reports, Transport};
use socket2::SockRef;
use tokio::sync::mpsc;
use tokio::time::timeout;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: speaker [ADDRESS[:PORT] [ASN [ROUTER_ID]]]";
/// The port on which a savnet daemon listens by default.
const DEFAULT_PORT: u16 = 1790;
const DEFAULT_ASN: Asn = Asn(64500);
const DEFAULT_ROUTER_ID: RouterId = RouterId(Ipv4Addr::new(192, 0, 2, 200));
const ANNOUNCER_ID: RouterId = RouterId(Ipv4Addr::new(192, 0, 2, 1));

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = if arguments.is_empty() {
        run_on_loopback().await.map(drop)
    } else {
        dial(&arguments).await
    };
    if let Err(error) = outcome {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Prints the SPAs of the peer that the arguments name.
async fn dial(arguments: &[String]) -> Result<()> {
    let (address, asn, router_id) = match arguments {
        [address] => (address, DEFAULT_ASN, DEFAULT_ROUTER_ID),
        [address, asn] => (address, asn.parse()?, DEFAULT_ROUTER_ID),
        [address, asn, router_id] => (address, asn.parse()?, router_id.parse()?),
        _ => return Err(USAGE.into()),
    };
    let remote = match address.parse::<IpAddr>() {
        Ok(address) => SocketAddr::new(address, DEFAULT_PORT),
        Err(_) => address.parse().map_err(|_| USAGE)?,
    };
    Speaker::start(SessionConfig::new(asn, router_id), remote, Vec::new()).run().await
}

/// Runs two speakers against each other, and returns the SPAs that the second one received.
async fn run_on_loopback() -> Result<Vec<Spa>> {
    let (mut listener, address) = listen_on_free_port()?;

    // The announcer waits to be dialled, so only the IP address of its peer matters.
    let mut config = SessionConfig::new(DEFAULT_ASN, ANNOUNCER_ID);
    config.passive = true;
    let mut announcer = Speaker::start(config, address, vec![example_spa()?]);
    listener.admit([&announcer.peer])?;

    let config = SessionConfig::new(DEFAULT_ASN, DEFAULT_ROUTER_ID);
    let mut receiver = Speaker::start(config, address, Vec::new());

    tokio::select! {
        outcome = announcer.run() => outcome?,
        outcome = receiver.run_until_table_is_complete() => outcome?,
    }
    Ok(receiver.received.into_values().collect())
}

fn example_spa() -> Result<Spa> {
    let key = SpaKey { origin: ANNOUNCER_ID, prefix: "198.51.100.0/24".parse()? };
    let tag = Tag::new(22).ok_or("the tag is reserved")?;
    Ok(Spa { key, miig: Miig::MultiHoming(tag), source_only: true })
}

/// With a fixed port, `Listener::bind` is enough. Here we must ask which port the kernel chose.
fn listen_on_free_port() -> Result<(Listener, SocketAddr)> {
    let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let mut bound = None;
    let listener = Listener::bind_with(any_port, |socket| {
        let socket = SockRef::from(&socket);
        socket.bind(&any_port.into())?;
        bound = socket.local_addr()?.as_socket();
        Ok(())
    })?;
    Ok((listener, bound.ok_or("the listener has no IP address")?))
}

/// A speaker with one peer. The peer's task dials, sends keepalives and reconnects by itself.
struct Speaker {
    router_id: RouterId,
    /// The session ends when this handle is dropped.
    peer: Peer,
    /// With several peers, a key in place of `()` tells their events apart.
    events: mpsc::Receiver<((), Vec<PeerEvent>)>,
    own_spas: Vec<Spa>,
    received: BTreeMap<SpaKey, Spa>,
    /// The families whose End-of-RIB has not arrived yet. `None` while the session is down.
    awaited: Option<Vec<Family>>,
}

impl Speaker {
    fn start(config: SessionConfig, remote: SocketAddr, own_spas: Vec<Spa>) -> Self {
        let router_id = config.router_id;
        let (sender, events) = mpsc::channel(16);
        let reports = Reports { events: sender, room: Arc::default() };
        let peer = Peer::spawn((), config, Transport::new(remote), reports);
        Self { router_id, peer, events, own_spas, received: BTreeMap::new(), awaited: None }
    }

    async fn run(&mut self) -> Result<()> {
        loop {
            self.handle_next_events().await?;
        }
    }

    async fn run_until_table_is_complete(&mut self) -> Result<()> {
        while !self.awaited.as_ref().is_some_and(Vec::is_empty) {
            self.handle_next_events().await?;
        }
        Ok(())
    }

    async fn handle_next_events(&mut self) -> Result<()> {
        // A failed attempt to connect causes no event. It shows only in the status.
        let Ok(batch) = timeout(Duration::from_secs(3), self.events.recv()).await else {
            let status = self.peer.status();
            if let (None, Some(failure)) = (status.established, status.last_failure) {
                eprintln!("{}: no session: {failure}", self.router_id);
            }
            return Ok(());
        };

        let ((), events) = batch.ok_or("the peer's task has ended")?;
        for event in events {
            match event {
                PeerEvent::Up(terms, outbox) => {
                    println!("{}: session with {} is up", self.router_id, terms.peer_id);
                    self.awaited = Some(terms.dialect.families.iter().collect());
                    self.send_table(&terms, &outbox).await?;
                }
                PeerEvent::Message(Message::Update(update)) => self.handle_update(&update),
                PeerEvent::Message(Message::EndOfRib(family)) => {
                    if let Some(awaited) = &mut self.awaited {
                        awaited.retain(|&other| other != family);
                    }
                }
                PeerEvent::Message(_) => {}
                PeerEvent::Down { .. } => {
                    println!("{}: session is down", self.router_id);
                    self.received.clear();
                    self.awaited = None;
                }
            }
        }
        Ok(())
    }

    /// Even an empty table needs its End-of-RIB, or the peer keeps waiting for more SPAs.
    async fn send_table(&self, terms: &Negotiated, outbox: &Outbox) -> Result<()> {
        let mut messages = BytesMut::new();
        for family in terms.dialect.families.iter() {
            let spas = self.own_spas.iter().filter(|spa| Afi::of(spa.key.prefix) == family.afi);
            let routes = Nlri::Spa(family.afi, spas.copied().collect());
            terms.packer().announce(&Attributes::default(), &routes, &mut messages)?;
            family.encode_end_of_rib(&terms.dialect, &mut messages);
        }
        // This fails only if the connection has already ended. A `Down` event then follows.
        _ = outbox.send(messages.freeze()).await;
        Ok(())
    }

    fn handle_update(&mut self, update: &Update) {
        let us = self.router_id;
        for fault in &update.faults {
            eprintln!("{us}: {fault}");
        }
        for Spa { key, .. } in spas_in(&update.withdrawn) {
            println!("{us}: withdrawn {} from {}", key.prefix, key.origin);
            self.received.remove(&key);
        }
        for spa in spas_in(&update.announced) {
            let Spa { key, miig, source_only } = spa;
            let flag = if source_only { "set" } else { "clear" };
            let note = if key.is_presence() { " (presence SPA)" } else { "" };
            println!(
                "{us}: received {} from {}, {miig}, source flag {flag}{note}",
                key.prefix, key.origin
            );
            self.received.insert(key, spa);
        }
    }
}

fn spas_in(lists: &[Nlri]) -> impl Iterator<Item = Spa> {
    lists
        .iter()
        .flat_map(|routes| match routes {
            Nlri::Spa(_, spas) => spas.as_slice(),
            _ => &[],
        })
        .copied()
}

#[tokio::test]
async fn the_receiver_gets_the_announced_spa() {
    let received = timeout(Duration::from_secs(30), run_on_loopback()).await.unwrap().unwrap();
    assert_eq!(received, [example_spa().unwrap()]);
}
