//! Reads copies of a peer's UPDATEs, as MRT and BMP carry them.
//!
//! Some routers declare ADD-PATH and then leave the identifiers out, or use it undeclared. Read the
//! wrong way, an UPDATE often still parses, into other prefixes. So the bytes alone cannot decide.
//! The declaration holds until an UPDATE does not parse by it. From then on, every reading that
//! parses counts.

use savnet_codec::{Afi, Dialect, Family, FamilySet, Fault, Message, Nlri, Safi, Update};

/// A wrong reading makes up short prefixes, and one of those would open a list to much of the Internet.
const SHORTEST_GUESS: u8 = 8;

/// The size of the AS numbers in a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AsWidth {
    TwoOctets,
    FourOctets,
}

/// Decodes the messages of one peer, and remembers whether its declaration of ADD-PATH has held.
#[derive(Debug, Clone, Default)]
pub(super) struct Monitor {
    /// The families in which the peer is said to send path identifiers.
    declared: FamilySet,
    /// The families in which we have read routes as declared.
    believed: FamilySet,
    /// The families in which an UPDATE was not as declared.
    contradicted: FamilySet,
    has_met_two_readings: bool,
}

/// How far a peer's declaration of ADD-PATH has held.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mismatch {
    /// The declaration is wrong, but each UPDATE had only one reading.
    Resolved,
    /// Some routes may be missing or made up.
    Ambiguous,
}

impl Mismatch {
    pub(super) fn describe(self, peer: impl std::fmt::Display) -> String {
        let outcome = match self {
            Self::Resolved => "savnet has detected the real format, and reads the routes",
            Self::Ambiguous => "some of them can be read in two ways",
        };
        format!("the UPDATEs of {peer} do not match the declared use of ADD-PATH; {outcome}")
    }
}

fn lists(update: &Update) -> impl Iterator<Item = &Nlri> {
    update.withdrawn.iter().chain(&update.announced).filter(|list| !list.is_empty())
}

/// The leading zero bytes of an identifier read as one default route after another, which no
/// speaker sends.
fn repeats_default_route(update: &Update) -> bool {
    lists(update).any(|list| {
        let Nlri::Unicast(_, routes) = list else { return false };
        routes.windows(2).any(|pair| pair[0] == pair[1] && pair[0].prefix.prefix_len() == 0)
    })
}

/// The error says what is wrong with the message.
fn read(bytes: &[u8], as_width: AsWidth, add_path: FamilySet) -> Result<Message, String> {
    let mut dialect = Dialect::default();
    dialect.families = FamilySet::dual_stack([Safi::Unicast]);
    dialect.add_path = add_path;
    dialect.four_octet_as = as_width == AsWidth::FourOctets;
    dialect.monitored = true;
    dialect.extended_messages = true;
    dialect.internal = false;

    let decoded = Message::decode(bytes, &dialect).map_err(|error| error.to_string())?;
    let (message, _) = decoded.ok_or("the BGP message is cut off")?;
    let Message::Update(update) = &message else { return Ok(message) };
    // Whatever is wrong with an UPDATE of another family costs us no route.
    let is_of_other_family = lists(update).next().is_none()
        && update.faults.iter().any(|fault| matches!(fault, Fault::Family(..)));
    match update.faults.iter().find(|fault| fault.withdraws(&dialect)) {
        Some(fault) if !is_of_other_family => Err(fault.to_string()),
        _ => Ok(message),
    }
}

/// Announces what any reading announces, and withdraws nothing.
fn unite(mut update: Update, others: Vec<Update>) -> Update {
    update.withdrawn.clear();
    update.announced.extend(others.into_iter().flat_map(|other| other.announced));
    for list in &mut update.announced {
        if let Nlri::Unicast(_, routes) = list {
            routes.retain(|route| route.prefix.prefix_len() >= SHORTEST_GUESS);
        }
    }
    update
}

impl Monitor {
    pub(super) fn new(declared: FamilySet) -> Self {
        Self { declared, ..Self::default() }
    }

    pub(super) fn mismatch(&self) -> Option<Mismatch> {
        // What we read by a declaration that has proved wrong may have had another reading.
        let misread = !self.believed.intersection(self.contradicted).is_empty();
        if misread || self.has_met_two_readings {
            return Some(Mismatch::Ambiguous);
        }
        (!self.contradicted.is_empty()).then_some(Mismatch::Resolved)
    }

    /// The families in which the peer sends path identifiers that are missing from its copies.
    pub(super) fn missing_path_ids(&self) -> FamilySet {
        self.declared.intersection(self.contradicted)
    }

    /// The error says what is wrong with the message.
    pub(super) fn decode(&mut self, bytes: &[u8], as_width: AsWidth) -> Result<Message, String> {
        let as_declared = read(bytes, as_width, self.declared);
        let parses_as_declared = match &as_declared {
            Ok(Message::Update(update)) if !repeats_default_route(update) => {
                let families: FamilySet = lists(update).map(Nlri::family).collect();
                if families.intersection(self.contradicted).is_empty() {
                    self.believed = self.believed.iter().chain(families.iter()).collect();
                    return as_declared;
                }
                true
            }
            Ok(Message::Update(_)) | Err(_) => false,
            Ok(_) => return as_declared,
        };

        let [ipv4, ipv6] = Afi::ALL.map(|afi| Family::new(afi, Safi::Unicast));
        let mut readings = Vec::new();
        for families in [&[][..], &[ipv4], &[ipv6], &[ipv4, ipv6]] {
            let add_path: FamilySet = families.iter().copied().collect();
            let Ok(Message::Update(update)) = read(bytes, as_width, add_path) else { continue };
            if repeats_default_route(&update) || readings.contains(&*update) {
                continue;
            }
            if !parses_as_declared {
                self.note_contradictions(&update, add_path);
            }
            readings.push(*update);
        }

        let Some(mut update) = readings.pop() else { return as_declared };
        if !readings.is_empty() {
            self.has_met_two_readings = true;
            update = unite(update, readings);
        }
        Ok(Message::Update(Box::new(update)))
    }

    /// `update` did not parse as declared, but did with path identifiers in the families `add_path`.
    fn note_contradictions(&mut self, update: &Update, add_path: FamilySet) {
        for family in lists(update).map(Nlri::family) {
            if add_path.contains(family) != self.declared.contains(family) {
                self.contradicted.insert(family);
            }
        }
    }
}
