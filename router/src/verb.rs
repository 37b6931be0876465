//! The commands that need more than forwarding, one file for each family.

mod audience;
pub mod auth;
pub mod blocking;
pub mod client;
pub mod client_list;
pub mod cluster;
pub mod connection;
pub mod exec;
mod first_ready;
pub mod function;
mod function_dump;
pub mod gather;
pub mod info;
pub mod keyspace;
mod pop;
pub mod scan;
pub mod script;
pub mod server;
pub mod subscribe;
pub mod transaction;
pub mod wait;
pub mod watch;

pub use audience::{Audience, Subscriptions};
pub use first_ready::Waiters;
use slotwise_resp::{Args, Protocol, encode};
pub use transaction::Multi;
pub use watch::Watch;

const EMPTY_ARRAY: &[u8] = b"*0\r\n";
const SYNTAX_ERROR: &str = "ERR syntax error";
const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// The bytes that `write` produces.
fn encoded(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

/// The command with argument `at` replaced.
fn replacing(args: Args<'_>, at: usize, argument: &[u8]) -> Vec<u8> {
    let arguments: Vec<&[u8]> =
        (0..args.len()).map(|index| if index == at { argument } else { args.get(index) }).collect();
    encoded(|out| encode::command(out, &arguments))
}

/// An array of values that are already encoded.
fn array_of(values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let values: Vec<_> = values.into_iter().collect();
    encoded(|out| {
        encode::array(out, values.len());
        values.iter().for_each(|value| out.extend_from_slice(value.as_ref()));
    })
}

/// A map of values that are already encoded.
fn map_of(protocol: Protocol, fields: &[(&str, Vec<u8>)]) -> Vec<u8> {
    encoded(|out| {
        encode::map(out, protocol, fields.len());
        for (name, value) in fields {
            encode::bulk(out, name);
            out.extend_from_slice(value);
        }
    })
}

fn bulk(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    encoded(|out| encode::bulk(out, bytes))
}

fn integer(number: impl TryInto<i64>) -> Vec<u8> {
    encoded(|out| encode::integer(out, number.try_into().unwrap_or(i64::MAX)))
}
