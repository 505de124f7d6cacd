//! What one failed connection to a cache means for the next.

use super::{RtrClient, RtrError};

/// Makes the client for each connection to one cache.
#[derive(Debug, Default)]
pub struct RtrAttempts {
    /// The version for the next connection only, so that we notice when a cache has been upgraded.
    version: Option<u8>,
    /// Whether we have told the cache of an irregular record.
    reported_irregularity: bool,
}

impl RtrAttempts {
    pub fn client(&mut self) -> RtrClient {
        let mut client = RtrClient::new(self.version.take());
        client.refuses_irregular_records = !self.reported_irregularity;
        client
    }

    /// Takes the end of a connection, with `error` if the client ended it. Returns whether to connect
    /// again at once, because the next client will behave differently.
    pub fn handle_end(&mut self, client: &RtrClient, error: Option<&RtrError>) -> bool {
        self.version = match error {
            Some(&RtrError::Downgrade(older)) => Some(older),
            // An Error Report ends the connection, so sending it each time would leave us without data.
            Some(RtrError::Irregular(_)) => {
                self.reported_irregularity = true;
                Some(client.version)
            }
            // RFC 8210 §7: an older cache may close the connection without an Error Report.
            None if !client.version_is_agreed => client.version.checked_sub(1),
            _ => None,
        };
        self.version.is_some()
    }
}
