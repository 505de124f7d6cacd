//! Reads the expressions of a rule back. The attribute numbers are those that [`super::rule`] writes.

use std::io;

use savnet_netlink::Attributes;

use super::rule::Verdict;
use super::uapi::{data, rule};

/// The gist of an expression: enough to read our rules back, and to tell them from others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Step {
    /// A lookup in the set or the map with this name.
    Lookup(String),
    /// How many bits a mask keeps.
    Mask(u8),
    Verdict(Verdict),
    /// The expression's name, and its main operand.
    Other(String, Vec<u8>),
}

impl Step {
    pub(super) fn read_all(expressions: &[u8]) -> io::Result<Vec<Self>> {
        let entries = Attributes::new(expressions)?.iter();
        entries.map(|(_, entry)| Self::read(Attributes::new(entry)?)).collect()
    }

    fn read(expression: Attributes<'_>) -> io::Result<Self> {
        let name = expression.text(rule::EXPRESSION_NAME);
        let fields = expression.nested(rule::EXPRESSION_DATA)?;
        let other =
            |operand: Option<&[u8]>| Self::Other(name.into(), operand.unwrap_or_default().into());
        Ok(match name {
            "lookup" => Self::Lookup(fields.text(1).into()),
            "objref" if fields.bytes(4).is_some() => Self::Lookup(fields.text(4).into()),
            "bitwise" => {
                let mask = fields.nested(4)?.bytes(data::VALUE).unwrap_or_default();
                let bits = mask.iter().map(|byte| byte.count_ones() as u8);
                Self::Mask(bits.fold(0, u8::saturating_add))
            }
            "immediate" => Self::Verdict(Verdict::read(fields.nested(2)?)?),
            "cmp" => other(fields.nested(3)?.bytes(data::VALUE)),
            "objref" | "meta" => other(fields.bytes(2)),
            "payload" | "fib" => other(fields.bytes(3)),
            "limit" => other(fields.bytes(1)),
            _ => other(None),
        })
    }
}
