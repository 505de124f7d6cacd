//! The thread that writes the answers. A daemon that is slow to read them holds up no other work.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;

use serde::Serialize;

use super::frames::{self, Number};

/// More than all the daemon's clients can have waiting.
const QUEUE: usize = 64;

#[derive(Debug, Clone)]
pub(super) struct Answers(mpsc::SyncSender<Vec<u8>>);

impl Answers {
    pub(super) fn spawn(mut daemon: UnixStream) -> io::Result<Self> {
        let (sender, queue) = mpsc::sync_channel::<Vec<u8>>(QUEUE);
        std::thread::Builder::new().name("answers".into()).spawn(move || {
            for frame in queue {
                // If the daemon has gone, the thread that reads its requests ends the process.
                _ = daemon.write_all(&frame);
            }
        })?;
        Ok(Self(sender))
    }

    pub(super) fn send(&self, number: Number, answer: &impl Serialize) {
        let mut frame = Vec::new();
        if let Err(error) = frames::encode(number, answer, &mut frame) {
            // The daemon gets an answer that it cannot decode, and so does not wait for ever.
            tracing::error!("the installer cannot encode an answer: {error}");
            frame.clear();
            _ = frames::encode(number, &(), &mut frame);
        }
        _ = self.0.send(frame);
    }
}
