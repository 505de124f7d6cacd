//! Moves bytes between a session and the TCP streams of its connections.

use std::io::Read;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::{ConnectionId, Session};

/// How much is read at once.
const READ_SIZE: usize = 32 * 1024;

/// Whether the streams are read, or only written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    Active,
    Paused,
}

/// The TCP stream of each connection of one session.
pub(super) struct Streams {
    streams: Vec<(ConnectionId, TcpStream)>,
    buffer: Vec<u8>,
}

impl Streams {
    pub(super) fn new() -> Self {
        Self { streams: Vec::new(), buffer: vec![0; READ_SIZE] }
    }

    pub(super) fn insert(&mut self, id: ConnectionId, stream: TcpStream) {
        self.streams.push((id, stream));
    }

    pub(super) fn remove(&mut self, id: ConnectionId) -> Option<TcpStream> {
        let index = self.streams.iter().position(|(other, _)| *other == id)?;
        let (_, stream) = self.streams.remove(index);
        Some(stream)
    }

    /// How many bytes wait to be written, over all streams.
    pub(super) fn unsent(&self, session: &Session) -> usize {
        self.streams.iter().map(|(id, _)| session.unsent(*id).len()).sum()
    }

    /// Moves bytes in both directions. The result is ready if any moved, or if a connection ended.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        session: &mut Session,
        reading: Reading,
    ) -> Poll<()> {
        let now = Instant::now();
        let mut outcome = Poll::Pending;
        for &mut (id, ref mut stream) in &mut self.streams {
            // Reading comes first, so that a NOTIFICATION is seen before the reset behind it.
            let mut input = ReadBuf::new(&mut self.buffer);
            if reading == Reading::Active
                && let Poll::Ready(result) = Pin::new(&mut *stream).poll_read(cx, &mut input)
            {
                outcome = Poll::Ready(());
                match (result, input.filled()) {
                    (Err(error), _) => session.handle_closed(id, Some(error.to_string()), now),
                    (Ok(()), []) => session.handle_closed(id, None, now),
                    (Ok(()), bytes) => session.handle_received(id, bytes, now),
                }
            }

            let unsent = session.unsent(id);
            if !unsent.is_empty()
                && let Poll::Ready(result) = Pin::new(&mut *stream).poll_write(cx, unsent)
            {
                outcome = Poll::Ready(());
                match result {
                    Ok(len) => session.handle_sent(id, len, now),
                    Err(error) => {
                        // The peer's NOTIFICATION may still be unread, and it names the real cause.
                        // The failed socket receives nothing new, so this loop ends.
                        let socket = SockRef::from(&*stream);
                        while let Ok(len @ 1..) = (&*socket).read(&mut self.buffer) {
                            session.handle_received(id, &self.buffer[..len], now);
                        }
                        session.handle_closed(id, Some(error.to_string()), now);
                    }
                }
            }
        }
        outcome
    }
}
