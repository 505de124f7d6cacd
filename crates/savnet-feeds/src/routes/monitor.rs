//! Reads copies of a peer's UPDATEs, as MRT and BMP carry them.
//!
//! Routers declare ADD-PATH and then leave the identifiers out, or use it undeclared. Read the
//! wrong way, an UPDATE often still parses, into short prefixes that nobody announced. So the bytes
//! decide, and the declaration only breaks a tie.

use savnet_codec::{Dialect, FamilySet, Fault, Message, Nlri, Notification, Safi, Update};

#[derive(Debug, Clone, Default)]
pub(super) struct Monitor {
    declared: FamilySet,
    /// The families in which an UPDATE made sense only with identifiers.
    confirmed: FamilySet,
    /// Whether some UPDATE was not as declared.
    pub(super) contradicted: bool,
}

fn lists(update: &Update) -> impl Iterator<Item = &Nlri> {
    update.withdrawn.iter().chain(&update.announced)
}

/// An identifier read as prefixes shows as default routes among others, or as very short ones.
fn is_plausible(message: &Message) -> bool {
    let Message::Update(update) = message else { return true };
    lists(update).all(|list| match list {
        Nlri::Unicast(_, routes) => {
            let default_only = routes.iter().all(|it| it.prefix.prefix_len() == 0)
                && routes.windows(2).all(|it| it[0] != it[1]);
            default_only || routes.iter().all(|route| route.prefix.prefix_len() >= 8)
        }
        _ => true,
    })
}

impl Monitor {
    pub(super) fn new(declared: FamilySet) -> Self {
        Self { declared, ..Self::default() }
    }

    /// The error says what is wrong with the message.
    pub(super) fn decode(&mut self, bytes: &[u8], four_octet_as: bool) -> Result<Message, String> {
        let unicast = FamilySet::dual_stack([Safi::Unicast]);
        let read = |add_path| {
            let mut dialect = Dialect::default();
            (dialect.families, dialect.add_path, dialect.four_octet_as) =
                (unicast, add_path, four_octet_as);
            (dialect.monitored, dialect.extended_messages, dialect.internal) = (true, true, false);
            let decoded = Message::decode(bytes, &dialect)
                .map_err(|error: Notification| error.to_string())?;
            let (message, _) = decoded.ok_or("the BGP message is cut off")?;
            let fatal = |update: &Update| {
                update.faults.iter().find(|fault| fault.withdraws(&dialect)).map(Fault::to_string)
            };
            match &message {
                Message::Update(update) => fatal(update).map_or(Ok(message), Err),
                _ => Ok(message),
            }
        };
        // Identifiers are believed once they have been seen, and otherwise only if needed.
        let readings = [self.confirmed, self.declared, unicast, FamilySet::default()];
        let found = readings
            .into_iter()
            .find_map(|add_path| Some((add_path, read(add_path).ok().filter(is_plausible)?)));
        let Some((add_path, message)) = found else { return read(self.declared) };
        if let Message::Update(update) = &message {
            for family in lists(update).filter(|list| !list.is_empty()).map(Nlri::family) {
                self.contradicted |= add_path.contains(family) != self.declared.contains(family);
                if add_path.contains(family) {
                    self.confirmed.insert(family);
                }
            }
        }
        Ok(message)
    }
}
