//! Gives each set of ranges a name, so that it can be filled before any rule looks in it.
//!
//! A kernel may keep a new interval set empty until its transaction has ended, by when the new
//! rules already decide packets. A set within a rule is new whenever its chain is written.

use super::ir::{Elements, Field, Object, Objects, Set, Statement, Value};
use super::keywords::KeyType;
use crate::Digest;

/// Replaces each anonymous set that holds a range with a named one.
pub(super) fn name_all(objects: &mut Objects) {
    let mut sets = Objects::new();
    for object in objects.values_mut() {
        let Object::Chain(chain) = object else {
            continue;
        };

        for statement in chain.lines.iter_mut().flatten() {
            if let Statement::Match(field, _, value) = statement
                && let Value::AnyOf(values) = value
                && values.iter().any(is_interval)
            {
                *value = named(field, std::mem::take(values), &mut sets);
            }
        }
    }

    objects.extend(sets);
}

/// Adds an interval set. It is named after its contents, so the kernel's never needs to be edited.
pub(super) fn named(field: &Field, ranges: Vec<Value>, objects: &mut Objects) -> Value {
    let key = type_of(field);
    let words = ranges.iter().map(Value::to_string).chain([key.to_string()]);
    let name = format!("ranges_{}", Digest::of(words).short());

    let set = Set {
        key: vec![key],
        elements: Elements::Ranges(ranges),
    };
    objects.insert(name.clone(), Object::Set(set));

    Value::InSet(name)
}

/// The key type for a set of ranges. Only addresses, protocols, ICMP types and ports come as such.
fn type_of(field: &Field) -> KeyType {
    match field {
        Field::Header("ip", _) | Field::Original("ip daddr") => KeyType::Ipv4Address,
        Field::Header("ip6", _) | Field::Original("ip6 daddr") => KeyType::Ipv6Address,
        Field::Header("icmp", _) => KeyType::IcmpType,
        Field::Header("icmpv6", _) => KeyType::Icmpv6Type,
        Field::Meta("l4proto") => KeyType::Protocol,
        _ => KeyType::Port,
    }
}

fn is_interval(value: &Value) -> bool {
    matches!(value, Value::Range(_) | Value::Prefix(..))
}
