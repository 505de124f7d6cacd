//! A BGP peer that sends exactly what a test tells it to.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use savnet_codec::{Dialect, Message};
use socket2::{Domain, Socket, Type};

use crate::{framed, hex, update};

#[derive(Debug)]
pub struct ScriptedPeer {
    stream: TcpStream,
    input: Vec<u8>,
}

impl ScriptedPeer {
    /// The capabilities for IPv4 and IPv6 SAVNET, route refresh, and AS64500 in four octets.
    pub const SAVNET: &str = "0104 0001 00 fb  0104 0002 00 fb  0200  4104 0000fbf4";

    pub fn connect(from: &str, to: &str) -> Self {
        let to: SocketAddr = to.parse().unwrap();
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(from.parse::<IpAddr>().unwrap(), 0).into()).unwrap();
        socket.connect(&to.into()).unwrap();
        Self::over(socket.into())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self { stream, input: Vec::new() }
    }

    /// Sends an OPEN from router 192.0.2.`id` of AS64500 with a hold time of 0, and reads the peer's.
    pub fn open(&mut self, id: u8, capabilities: &str) -> Message {
        let list = hex(capabilities);
        let head = [4, 0xFB, 0xF4, 0, 0, 192, 0, 2, id, list.len() as u8 + 2, 2, list.len() as u8];
        self.send(&framed(1, &[&head[..], &list].concat()));
        self.receive().expect("the connection was closed")
    }

    pub fn establish(mut self, id: u8, capabilities: &str) -> Self {
        assert!(matches!(self.open(id, capabilities), Message::Open(_)));
        assert_eq!(self.receive(), Some(Message::Keepalive));
        self.send(&framed(4, &[]));
        self
    }

    /// The connection, for a caller that must read faster than [`receive`](Self::receive) does.
    pub fn stream(&self) -> &TcpStream {
        &self.stream
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    /// Sends End-of-RIB for both AFIs of a SAFI.
    pub fn end_of_rib(&mut self, safi: u8) {
        for afi in ["0001", "0002"] {
            self.send(&update(&[(0x80, 15, &format!("{afi} {safi:02x}"))]));
        }
    }

    /// The next message as it is on the wire, or `None` once the connection is closed.
    pub fn receive_bytes(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some((_, len)) = Message::decode(&self.input, &Dialect::default()).unwrap() {
                return Some(self.input.drain(..len).collect());
            }
            // Nothing past this message is read, so that `stream` starts at the next one.
            let length_field = self.input.get(16..18);
            let end = length_field.map_or(19, |len| u16::from_be_bytes([len[0], len[1]]).into());
            let mut chunk = vec![0; end - self.input.len()];
            match self.stream.read(&mut chunk) {
                Ok(0) => return None,
                Ok(len) => self.input.extend(&chunk[..len]),
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
                Err(error) => panic!("nothing arrived: {error}"),
            }
        }
    }

    pub fn receive(&mut self) -> Option<Message> {
        Some(Message::decode(&self.receive_bytes()?, &Dialect::default()).unwrap()?.0)
    }
}
