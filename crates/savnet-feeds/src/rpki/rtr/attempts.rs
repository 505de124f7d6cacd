//! What one failed connection to a cache means for the next.

use super::{RtrClient, RtrError};

/// Makes the client for each connection to one cache.
#[derive(Debug, Default)]
pub struct RtrAttempts {
    /// For the next connection only, so that a cache which has been upgraded is found out.
    version: Option<u8>,
    /// Whether we have told the cache of an irregular record.
    reported: bool,
}

impl RtrAttempts {
    pub fn client(&mut self) -> RtrClient {
        let mut client = RtrClient::new(self.version.take());
        client.refuses_irregular_records = !self.reported;
        client
    }

    /// A connection was made and has ended, with `error` if the client ended it. Returns whether to
    /// connect again at once, and in another way.
    pub fn handle_end(&mut self, client: &RtrClient, error: Option<&RtrError>) -> bool {
        self.version = match error {
            Some(&RtrError::Downgrade(older)) => Some(older),
            // The Error Report ends the connection. To send it each time would cost all the data.
            Some(RtrError::Irregular(_)) => {
                self.reported = true;
                Some(client.version)
            }
            // RFC 8210 §7: an older cache may close the connection without a word.
            None if !client.version_is_agreed => client.version.checked_sub(1),
            _ => None,
        };
        self.version.is_some()
    }
}
