//! A connection to a backend or a Sentinel: dialling, logging in, and pipelined calls.

use std::{io, sync::Arc, time::Duration};

use bytes::BytesMut;
use rustls::pki_types::ServerName;
use slotwise_topology::{BadRecord, Endpoint, Record};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{BadReply, Protocol, Reply, ReplyScanner, command, encode};

const READ_BYTES: usize = 64 * 1024;
const LONGEST_REPLY_BYTES: usize = 4 << 30;
const KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("the server closed the connection")]
    Closed,
    #[error("{0}; is this a Redis server, and does it expect TLS?")]
    Protocol(#[from] BadReply),
    /// An error reply. The connection is still in step; after any other error it is not.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Record(#[from] BadRecord),
}

/// Opens connections.
#[derive(Clone)]
pub struct Connector {
    /// Needed for `rediss://` endpoints.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// For connecting, and then for each wait in which no byte moves.
    pub timeout: Duration,
}

pub enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// What the server said of itself.
#[derive(Clone, Debug, Default)]
pub struct Hello {
    /// `redis` or `valkey`.
    pub server: String,
    pub version: String,
    /// `standalone`, `cluster` or `sentinel`.
    pub mode: String,
    /// `master` or `replica`.
    pub role: String,
}

/// A connection as its server knows it. Ids start again when a server restarts, so the address
/// is needed to be sure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: u64,
    pub address: String,
}

impl Identity {
    /// The command that ends this connection, and with it any command still on its way.
    pub fn kill_command(&self) -> Vec<u8> {
        command!["CLIENT", "KILL", "ID", self.id.to_string(), "ADDR", self.address]
    }
}

pub struct Connection {
    stream: Stream,
    input: BytesMut,
    scanner: ReplyScanner,
    /// The longest wait in which no byte moves.
    pub timeout: Duration,
    pub hello: Hello,
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    fn duplex(&mut self) -> &mut dyn Duplex {
        match self {
            Self::Plain(stream) => stream,
            Self::Tls(stream) => stream,
        }
    }
}

impl Connector {
    /// Resolves the host afresh, connects, logs in, and takes `name`.
    pub async fn connect(
        &self,
        endpoint: &Endpoint,
        protocol: Protocol,
        name: &str,
    ) -> Result<Connection, Error> {
        let stream = timeout(self.timeout, self.dial(endpoint))
            .await
            .map_err(|_| Error::Timeout(self.timeout))??;
        let mut connection = Connection {
            stream,
            input: BytesMut::new(),
            scanner: ReplyScanner::default(),
            timeout: self.timeout,
            hello: Hello::default(),
        };
        let mut hello = vec!["HELLO", if protocol == Protocol::Resp3 { "3" } else { "2" }];
        if endpoint.username.is_some() || endpoint.password.is_some() {
            let password = endpoint.password.as_ref().map_or("", |secret| secret.expose());
            hello.extend(["AUTH", endpoint.username.as_deref().unwrap_or("default"), password]);
        }
        hello.extend(["SETNAME", name]);
        let mut request = Vec::new();
        encode::command(&mut request, &hello);
        let reply = connection.call(&request).await.map_err(explain_login)?;
        let field = |name| {
            reply.frame().field(name).and_then(|value| value.text()).unwrap_or_default().to_owned()
        };
        connection.hello = Hello {
            server: field("server"),
            version: field("version"),
            mode: field("mode"),
            role: field("role"),
        };
        Ok(connection)
    }

    async fn dial(&self, endpoint: &Endpoint) -> io::Result<Stream> {
        let host = endpoint.address.host.as_str();
        let tcp = TcpStream::connect((host, endpoint.address.port)).await?;
        tcp.set_nodelay(true)?;
        let keepalive =
            socket2::TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 3);
        socket2::SockRef::from(&tcp).set_tcp_keepalive(&keepalive)?;
        if !endpoint.tls {
            return Ok(Stream::Plain(tcp));
        }
        let config =
            self.tls.clone().ok_or_else(|| io::Error::other("TLS to backends is not set up"))?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(TlsConnector::from(config).connect(name, tcp).await?)))
    }
}

/// A server that does not know `HELLO` quotes its arguments, the password among them.
fn explain_login(error: Error) -> Error {
    let Error::Refused(text) = &error else { return error };
    let why = match text.split(' ').next() {
        Some("NOAUTH") => "it needs a password; give one as redis://:password@host:port",
        Some("WRONGPASS") => "it refused the user name or password",
        _ if text.contains("HELLO") => {
            "it does not take HELLO; Slotwise needs Redis 7.0 or Valkey 7.2, or newer"
        }
        _ => return error,
    };
    Error::Refused(why.into())
}

impl Connection {
    /// Sends one encoded command. An error reply becomes [`Error::Refused`].
    pub async fn call(&mut self, command: &[u8]) -> Result<Reply, Error> {
        self.send(command).await?;
        let reply = self.receive().await?;
        reply.frame().error().map_or(Ok(reply), |text| Err(Error::Refused(text)))
    }

    /// Sends `count` encoded commands. Error replies stay in their places.
    pub async fn pipeline(&mut self, commands: &[u8], count: usize) -> Result<Vec<Reply>, Error> {
        self.send(commands).await?;
        let mut replies = Vec::with_capacity(count);
        for _ in 0..count {
            replies.push(self.receive().await?);
        }
        Ok(replies)
    }

    pub async fn send(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        let (limit, stream) = (self.timeout, self.stream.duplex());
        while !bytes.is_empty() {
            match timeout(limit, stream.write(bytes)).await.map_err(|_| Error::Timeout(limit))?? {
                0 => return Err(Error::Closed),
                written => bytes = &bytes[written..],
            }
        }
        Ok(timeout(limit, stream.flush()).await.map_err(|_| Error::Timeout(limit))??)
    }

    /// The next reply or push. Safe to cancel.
    pub async fn receive(&mut self) -> Result<Reply, Error> {
        loop {
            if let Some(reply) = self.buffered()? {
                return Ok(reply);
            }
            let limit = self.timeout;
            timeout(limit, self.fill()).await.map_err(|_| Error::Timeout(limit))??;
        }
    }

    /// Like [`Self::receive`], for a connection on which silence is normal.
    pub async fn listen(&mut self) -> Result<Reply, Error> {
        loop {
            if let Some(reply) = self.buffered()? {
                return Ok(reply);
            }
            self.fill().await?;
        }
    }

    fn buffered(&mut self) -> Result<Option<Reply>, Error> {
        Ok(self
            .scanner
            .scan(&self.input)?
            .map(|length| Reply(self.input.split_to(length).freeze())))
    }

    async fn fill(&mut self) -> Result<(), Error> {
        if self.scanner.needed() > LONGEST_REPLY_BYTES {
            return Err(io::Error::other("the reply is longer than 4 GiB").into());
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        if self.stream.duplex().read_buf(&mut self.input).await? == 0 {
            Err(Error::Closed)
        } else {
            Ok(())
        }
    }

    pub async fn identity(&mut self) -> Result<Identity, Error> {
        let reply = self.call(&command!["CLIENT", "INFO"]).await?;
        let line = reply.frame().text().unwrap_or_default();
        let field =
            |name: &str| line.split(' ').find_map(|pair| pair.strip_prefix(name)).ok_or(BadReply);
        Ok(Identity {
            id: field("id=")?.parse().map_err(|_| BadReply)?,
            address: field("addr=")?.into(),
        })
    }

    /// The backend's record, if it has one.
    pub async fn record(&mut self) -> Result<Option<Record>, Error> {
        match self.call(&command!["FCALL_RO", Record::LIBRARY, "0"]).await {
            Ok(reply) => Ok(Some(Record::decode(reply.frame().bytes().unwrap_or_default())?)),
            Err(Error::Refused(text)) if text.starts_with("ERR Function not found") => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Gives up the socket. No reply may be outstanding.
    pub fn into_stream(self) -> Stream {
        self.stream
    }
}
