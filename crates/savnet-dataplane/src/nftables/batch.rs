//! Changes to our table, sent as transactions that fit the socket.

use std::io;
use std::net::IpAddr;

use savnet_codec::Afi;
use savnet_netlink::{Socket, Writer};
use savnet_rules::{InterfaceName, Sample, Span};

use super::lists::Content;
use super::names::{self, Object};
use super::rule::{Rule, Verdict, put_limit};
use super::staging::NewSet;
use super::uapi::*;

const CREATE: u16 = libc::NLM_F_CREATE as u16;
const APPEND: u16 = CREATE | libc::NLM_F_APPEND as u16;
/// An element list must stay under 64 KiB, and an IPv6 range with a verdict takes up to 200 bytes.
const RANGES_PER_MESSAGE: usize = 256;
/// Before connection tracking, so that a spoofed packet creates no state.
const PRIORITY_RAW: i32 = -300;
/// After every chain that may set a mark or translate an address, as `rp_filter` is.
const PRIORITY_LATE: i32 = 1000;

/// Starts a message about something in our table.
pub(super) fn message(
    out: &mut Writer,
    kind: u16,
    flags: u16,
    attributes: impl FnOnce(&mut Writer),
) {
    out.message(kind, flags, &[libc::NFPROTO_INET as u8, 0, 0, 0], |out| {
        attributes(out.text(OWNING_TABLE, TABLE))
    });
}

/// Collects changes. Each method's change is atomic; so are all changes between two commits, if
/// they fit into one transaction.
#[derive(Debug)]
pub(super) struct Batch {
    pub(super) socket: Socket,
    /// The most bytes of one transaction.
    limit: usize,
    pending: Writer,
    /// How many transactions the kernel has taken, modulo 2^32 like its generation counter.
    pub(super) commits: u32,
}

impl Batch {
    pub(super) fn open() -> io::Result<Self> {
        let socket = Socket::netfilter()?;
        let limit = socket.grow_send_buffer(4 << 20)?.saturating_sub(64);
        Ok(Self { socket, limit, pending: Writer::default(), commits: 0 })
    }

    pub(super) fn commit(&mut self) -> io::Result<()> {
        let pending = std::mem::take(&mut self.pending);
        if pending.as_bytes().is_empty() {
            return Ok(());
        }
        let [high, low] = SUBSYSTEM.to_be_bytes();
        let mut transaction = Writer::default();
        transaction.message(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &[0, 0, high, low], |_| {});
        transaction.raw(pending.as_bytes());
        transaction.message(libc::NFNL_MSG_BATCH_END as u16, 0, &[0, 0, high, low], |_| {});
        self.socket.execute(transaction.as_bytes(), |_| Ok(()))?;
        self.commits = self.commits.wrapping_add(1);
        Ok(())
    }

    fn atomically(&mut self, write: impl FnOnce(&mut Writer)) -> io::Result<()> {
        let mut unit = Writer::default();
        write(&mut unit);
        if self.pending.as_bytes().len() + unit.as_bytes().len() > self.limit {
            self.commit()?;
        }
        self.pending.raw(unit.as_bytes());
        Ok(())
    }

    fn add_message(
        &mut self,
        kind: u16,
        flags: u16,
        attributes: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        self.atomically(|out| message(out, kind, flags, attributes))
    }

    /// Also wakes a table that was made dormant.
    pub(super) fn add_table(&mut self) -> io::Result<()> {
        self.add_message(Messages::TABLE.add(), CREATE, |table| _ = table.be32(table::FLAGS, 0))
    }

    pub(super) fn delete_table(&mut self) -> io::Result<()> {
        self.add_message(Messages::TABLE.delete(), 0, |_| {})
    }

    pub(super) fn add_chain(&mut self, name: &str) -> io::Result<()> {
        self.add_message(Messages::CHAIN.add(), CREATE, |chain| {
            chain.text(chain::NAME, name);
            let priority = match name {
                names::BASE_CHAIN => Some(PRIORITY_RAW),
                names::LATE_CHAIN => Some(PRIORITY_LATE),
                _ => None,
            };
            if let Some(priority) = priority {
                chain.text(chain::TYPE, "filter").be32(chain::POLICY, libc::NF_ACCEPT as u32);
                chain.nest(chain::HOOK, |hook| {
                    hook.be32(chain::HOOK_NUMBER, libc::NF_INET_PRE_ROUTING as u32);
                    hook.be32(chain::HOOK_PRIORITY, priority as u32);
                });
            }
        })
    }

    /// Makes the chain if it is absent, and gives it exactly these rules.
    pub(super) fn set_chain(&mut self, name: &str, rules: &[Rule]) -> io::Result<()> {
        self.add_chain(name)?;
        self.atomically(|out| {
            message(out, Messages::RULE.delete(), 0, |all| _ = all.text(rule::CHAIN, name));
            for rule in rules {
                message(out, Messages::RULE.add(), APPEND, |new| {
                    new.text(rule::CHAIN, name)
                        .nest(rule::EXPRESSIONS, |list| _ = list.raw(rule.expressions()));
                });
            }
        })
    }

    pub(super) fn empty_chain(&mut self, name: &str) -> io::Result<()> {
        self.add_message(Messages::RULE.delete(), 0, |all| _ = all.text(rule::CHAIN, name))
    }

    pub(super) fn delete_chain(&mut self, name: &str) -> io::Result<()> {
        self.add_message(Messages::CHAIN.delete(), 0, |chain| _ = chain.text(chain::NAME, name))
    }

    /// A counter that exists already keeps its counts.
    pub(super) fn add_counter(&mut self, name: &str) -> io::Result<()> {
        self.add_message(Messages::OBJECT.add(), CREATE, |counter| {
            counter
                .text(object::NAME, name)
                .be32(object::TYPE, object::COUNTER)
                .nest(object::DATA, |_| {});
        })
    }

    pub(super) fn add_limit(&mut self, name: &str, rate: u32, burst: u32) -> io::Result<()> {
        self.add_message(Messages::OBJECT.add(), CREATE, |limit| {
            limit.text(object::NAME, name).be32(object::TYPE, object::LIMIT);
            limit.nest(object::DATA, |data| _ = put_limit(data, rate, burst));
        })
    }

    /// `kind` is [`object::COUNTER`] or the like.
    pub(super) fn delete_object(&mut self, name: &str, kind: u32) -> io::Result<()> {
        self.add_message(Messages::OBJECT.delete(), 0, |old| {
            old.text(object::NAME, name).be32(object::TYPE, kind);
        })
    }

    fn declare_set(
        &mut self,
        name: &str,
        flags: u32,
        key: KeyType,
        more: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        self.add_message(Messages::SET.add(), CREATE, |new| {
            new.text(set::NAME, name).be32(set::FLAGS, flags).be32(set::ID, 1);
            new.be32(set::KEY_TYPE, key.number).be32(set::KEY_LEN, key.len);
            if flags & set::MAP != 0 {
                new.be32(set::DATA_TYPE, set::VERDICTS);
            }
            more(new);
        })
    }

    fn declare_map_by_interface(
        &mut self,
        name: &str,
        flags: u32,
        more: impl FnOnce(&mut Writer),
    ) -> io::Result<()> {
        // For the `nft` command: the keys are in the host's byte order.
        let byte_order = [&[0, 4][..], &1u32.to_ne_bytes()].concat();
        let key = KeyType::INTERFACE_NAME;
        self.declare_set(name, flags, key, |new| more(new.bytes(set::USER_DATA, &byte_order)))
    }

    pub(super) fn add_interface_map(&mut self, afi: Afi) -> io::Result<()> {
        self.declare_map_by_interface(&names::interfaces(afi), set::MAP, |_| {})
    }

    pub(super) fn add_object_map(&mut self, kind: Object) -> io::Result<()> {
        let object_type = if kind.is_counter() { object::COUNTER } else { object::LIMIT };
        self.declare_map_by_interface(&kind.map(), set::OBJECTS, |new| {
            new.be32(set::OBJECT_TYPE, object_type);
        })
    }

    pub(super) fn add_link_set(&mut self) -> io::Result<()> {
        let key = KeyType::INTERFACE_NAME.followed_by(KeyType::INTERFACE_INDEX);
        self.declare_set(names::POOL_LINKS, 0, key, |_| {})
    }

    pub(super) fn add_block_set(&mut self, name: &str, afi: Afi) -> io::Result<()> {
        self.declare_set(name, 0, KeyType::interface_and_address(afi), |_| {})
    }

    pub(super) fn add_sample_set(&mut self, afi: Afi) -> io::Result<()> {
        let key = KeyType::interface_and_address(afi);
        self.declare_set(&names::samples(afi), set::TIMEOUT | set::DYNAMIC, key, |new| {
            new.be64(set::LIFETIME, Sample::LIFETIME.as_millis() as u64);
            new.nest(set::DESCRIPTION, |limits| {
                limits.be32(set::DESCRIPTION_SIZE, Sample::CAPACITY);
            });
        })
    }

    /// The set is constant: once a rule uses it, the kernel lets nobody edit it.
    pub(super) fn add_set(&mut self, NewSet { name, afi, content }: &NewSet) -> io::Result<()> {
        let key = KeyType::address(*afi);
        match content {
            Content::Blocks(_, blocks) => {
                self.declare_hash_set(name, 0, key, blocks.len())?;
                self.fill(name, blocks, |list, block| {
                    put_element(list, &address_key(block.addr()), |_| {});
                })
            }
            Content::BlockChains(chains) => {
                self.declare_hash_set(name, set::MAP, key, chains.len())?;
                self.fill(name, chains, |list, (block, chain)| {
                    put_element(list, &address_key(block.addr()), |new| put_goto(new, chain));
                })
            }
            Content::Ranges(spans) => {
                self.declare_set(name, set::CONSTANT | set::INTERVAL, key, |_| {})?;
                self.fill(name, spans, |list, &span| put_range(list, span, |_| {}))
            }
            Content::Chains(chains) => {
                self.declare_set(name, set::CONSTANT | set::INTERVAL | set::MAP, key, |_| {})?;
                self.fill(name, chains, |list, (span, chain)| {
                    put_range(list, *span, |start| put_goto(start, chain));
                })
            }
        }
    }

    /// With a size, the kernel takes its quickest kind of hash table.
    fn declare_hash_set(
        &mut self,
        name: &str,
        flags: u32,
        key: KeyType,
        size: usize,
    ) -> io::Result<()> {
        self.declare_set(name, set::CONSTANT | flags, key, |new| {
            new.nest(set::DESCRIPTION, |limits| {
                limits.be32(set::DESCRIPTION_SIZE, size as u32);
            });
        })
    }

    fn fill<T>(&mut self, set: &str, all: &[T], put: impl Fn(&mut Writer, &T)) -> io::Result<()> {
        for chunk in all.chunks(RANGES_PER_MESSAGE) {
            self.elements(Messages::ELEMENTS.add(), set, |list| {
                for item in chunk {
                    put(list, item);
                }
            })?;
        }
        Ok(())
    }

    pub(super) fn delete_set(&mut self, name: &str) -> io::Result<()> {
        self.add_message(Messages::SET.delete(), 0, |set| _ = set.text(set::NAME, name))
    }

    /// Sends an interface's packets to the check chain of `filter`.
    pub(super) fn attach(
        &mut self,
        afi: Afi,
        interface: InterfaceName,
        filter: InterfaceName,
    ) -> io::Result<()> {
        let chain = names::Names::of(filter).check_chain(afi);
        self.elements(Messages::ELEMENTS.add(), &names::interfaces(afi), |list| {
            put_element(list, &interface_key(interface), |element| put_goto(element, &chain));
        })
    }

    pub(super) fn detach(&mut self, afi: Afi, key: &[u8]) -> io::Result<()> {
        self.delete_element(&names::interfaces(afi), key)
    }

    /// In a map of objects, the element leads to `object`.
    pub(super) fn add_element(
        &mut self,
        set: &str,
        key: &[u8],
        object: Option<&str>,
    ) -> io::Result<()> {
        self.elements(Messages::ELEMENTS.add(), set, |list| {
            put_element(list, key, |new| {
                if let Some(object) = object {
                    new.text(element::OBJECT, object);
                }
            });
        })
    }

    pub(super) fn delete_element(&mut self, set: &str, key: &[u8]) -> io::Result<()> {
        self.elements(Messages::ELEMENTS.delete(), set, |list| put_element(list, key, |_| {}))
    }

    fn elements(&mut self, kind: u16, set: &str, list: impl FnOnce(&mut Writer)) -> io::Result<()> {
        self.add_message(kind, 0, |elements| {
            _ = elements.text(set::NAME, set).nest(element::LIST, list)
        })
    }
}

/// The type of a set's keys.
#[derive(Debug, Clone, Copy)]
struct KeyType {
    number: u32,
    len: u32,
}

impl KeyType {
    const INTERFACE_NAME: Self = Self { number: set::INTERFACE_NAME, len: libc::IFNAMSIZ as u32 };
    const INTERFACE_INDEX: Self = Self { number: set::INTERFACE_INDEX, len: 4 };

    fn address(afi: Afi) -> Self {
        match afi {
            Afi::Ipv4 => Self { number: set::IPV4_ADDRESS, len: 4 },
            Afi::Ipv6 => Self { number: set::IPV6_ADDRESS, len: 16 },
        }
    }

    fn interface_and_address(afi: Afi) -> Self {
        Self::INTERFACE_NAME.followed_by(Self::address(afi))
    }

    fn followed_by(self, next: Self) -> Self {
        Self { number: self.number << set::TYPE_BITS | next.number, len: self.len + next.len }
    }
}

pub(super) fn address_key(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(super) fn interface_key(interface: InterfaceName) -> Vec<u8> {
    let mut key = interface.as_str().as_bytes().to_vec();
    key.resize(libc::IFNAMSIZ, 0);
    key
}

fn put_element(list: &mut Writer, key: &[u8], more: impl FnOnce(&mut Writer)) {
    list.nest(LIST_ENTRY, |entry| {
        more(entry.nest(element::KEY, |value| _ = value.bytes(data::VALUE, key)))
    });
}

/// A range ends at the first address after it. A range that includes the last address has no end.
fn put_range(list: &mut Writer, span: Span, more: impl FnOnce(&mut Writer)) {
    let skipped = 16 - usize::from(span.afi().bits() / 8);
    put_element(list, &span.first().to_be_bytes()[skipped..], more);
    if span.last() < Span::all(span.afi()).last() {
        put_element(list, &(span.last() + 1).to_be_bytes()[skipped..], |end| {
            end.be32(element::FLAGS, element::INTERVAL_END);
        });
    }
}

fn put_goto(element: &mut Writer, chain: &str) {
    element.nest(element::DATA, |data| Verdict::Goto(chain.into()).write(data));
}
