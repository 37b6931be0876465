//! RESP for both planes: scanners that find frames in place, a view that reads them without
//! copying, encoders, and a connection to a backend.

mod connection;
pub mod encode;
mod frame;
pub mod inline;
mod number;
mod reply;
mod request;

pub use connection::{Connection, Connector, Error, Hello, Identity, Stream};
pub use frame::{Frame, Reply, info_field};
pub use number::parse_integer;
pub use reply::{BadReply, ReplyScanner};
pub use request::{Args, ProtocolError, RequestLimits, RequestScanner, Scanned, Span, is_keyword};

/// The version of RESP that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}
