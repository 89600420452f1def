//! The registers of the kernel's nftables machine, in which a byte may be unknown.

use std::cmp::Ordering;
use std::net::SocketAddr;

use super::probe::Probe;
use crate::netlink::decode_address;
use crate::netlink::rules::{Element, Expression, Verdict};

pub(super) struct Registers([Option<u8>; 64]);

impl Registers {
    pub(super) fn unknown() -> Self {
        Self([None; 64])
    }
    /// Runs an expression that concerns only registers. Returns whether the rule goes on, or `None`
    /// if that cannot be told.
    pub(super) fn compute(&mut self, expression: &Expression, probe: &Probe<'_>) -> Option<bool> {
        match expression {
            Expression::Load { register, source } => self.write(*register, &probe.load(source)),
            Expression::Bitwise {
                from,
                to,
                mask,
                xor,
            } => {
                let byte = |(at, (mask, xor)): (usize, (&u8, &u8))| match mask {
                    0 => Some(*xor),
                    _ => Some(self.byte(from + at)? & mask ^ xor),
                };
                let bytes: Vec<_> = mask.iter().zip(xor).enumerate().map(byte).collect();
                self.write(*to, &bytes);
            }
            Expression::Compare {
                register,
                operator,
                value,
            } => {
                let order = self.compare(*register, value)?;
                let wanted = [
                    order.is_eq(),
                    order.is_ne(),
                    order.is_lt(),
                    order.is_le(),
                    order.is_gt(),
                    order.is_ge(),
                ];
                return wanted.get(usize::try_from(*operator).ok()?).copied();
            }
            Expression::Range {
                register,
                negated,
                first,
                last,
            } => {
                let is_within = self.compare(*register, first)?.is_ge()
                    && self.compare(*register, last)?.is_le();
                return Some(is_within != *negated);
            }
            _ => {
                self.0.fill(None);
                return None;
            }
        }

        Some(true)
    }

    /// Whether the set has the register's value. The verdicts that it may have for it are added.
    pub(super) fn look_up<'e>(
        &self,
        register: usize,
        elements: Option<&'e [Element]>,
        verdicts: &mut Vec<&'e Verdict>,
    ) -> Option<bool> {
        // So large a set is a block list, which names none of the addresses that we ask about.
        let Some(elements) = elements else {
            return self.byte(register).map(|_| false);
        };

        let Some(first) = elements.first() else {
            return Some(false);
        };

        let Some(key) = self.read(register, first.key.len()) else {
            verdicts.extend(
                elements
                    .iter()
                    .filter_map(|element| element.verdict.as_ref()),
            );
            return None;
        };

        let has_ranges = elements.iter().any(|element| element.ends_range);
        let nearest = elements[..elements.partition_point(|element| element.key <= key)].last();
        let found = nearest.filter(|element| {
            if has_ranges {
                !element.ends_range
            } else {
                element.key == key
            }
        });
        verdicts.extend(found.and_then(|element| element.verdict.as_ref()));

        Some(found.is_some())
    }

    /// The address and port in these registers, as a DNAT reads them. Without a port it is 0.
    pub(super) fn destination(
        &self,
        address: Option<usize>,
        port: Option<usize>,
        is_ipv4: bool,
    ) -> Option<SocketAddr> {
        let address = decode_address(&self.read(address?, if is_ipv4 { 4 } else { 16 })?)?;
        let port = port.and_then(|port| Some([self.byte(port)?, self.byte(port + 1)?]));

        Some(SocketAddr::new(address, port.map_or(0, u16::from_be_bytes)))
    }

    fn compare(&self, register: usize, value: &[u8]) -> Option<Ordering> {
        Some(self.read(register, value.len())?.as_slice().cmp(value))
    }

    fn byte(&self, at: usize) -> Option<u8> {
        *self.0.get(at)?
    }

    fn read(&self, register: usize, length: usize) -> Option<Vec<u8>> {
        (register..register + length)
            .map(|at| self.byte(at))
            .collect()
    }

    /// Writes bytes, and clears the rest of the last word as the kernel does.
    fn write(&mut self, register: usize, bytes: &[Option<u8>]) {
        let padded = bytes
            .iter()
            .copied()
            .chain([Some(0); 3])
            .take(bytes.len().next_multiple_of(4));

        for (slot, byte) in self.0.iter_mut().skip(register).zip(padded) {
            *slot = byte;
        }
    }
}
