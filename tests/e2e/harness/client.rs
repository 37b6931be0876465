//! One raw connection, with none of the retries and redirects that hide faults in real clients.

use std::{
    fmt,
    io::{self, BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

use super::{PATIENCE, Value};

/// Made from text, which is split at spaces, or by [`cmd!`] from separate arguments.
#[derive(Clone, Default)]
pub struct Command(pub Vec<Vec<u8>>);

/// `cmd!["SET", key, 42]`: strings, bytes and numbers, each one argument.
#[macro_export]
macro_rules! cmd {
    ($($argument:expr),* $(,)?) => {{
        use $crate::harness::Argument as _;
        $crate::harness::Command(vec![$($argument.to_argument()),*])
    }};
}

pub trait Argument {
    fn to_argument(&self) -> Vec<u8>;
}

impl Argument for [u8] {
    fn to_argument(&self) -> Vec<u8> {
        self.into()
    }
}

macro_rules! written_arguments {
    ($($kind:ty),*) => {$(
        impl Argument for $kind {
            fn to_argument(&self) -> Vec<u8> {
                self.to_string().into()
            }
        }
    )*};
}

written_arguments!(str, u16, u32, u64, usize, i32, i64, f64);

impl Command {
    #[must_use]
    pub fn with(mut self, more: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.0.extend(more.into_iter().map(|argument| argument.as_ref().into()));
        self
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = format!("*{}\r\n", self.0.len()).into_bytes();
        for argument in &self.0 {
            out.extend_from_slice(format!("${}\r\n", argument.len()).as_bytes());
            out.extend_from_slice(argument);
            out.extend_from_slice(b"\r\n");
        }
        out
    }
}

impl<T: AsRef<str>> From<T> for Command {
    fn from(text: T) -> Self {
        Self::default().with(text.as_ref().split_whitespace())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |word: &Vec<u8>| word[..word.len().min(200)].escape_ascii().to_string();
        f.write_str(&self.0.iter().map(shown).collect::<Vec<_>>().join(" "))
    }
}

pub struct Client {
    input: BufReader<TcpStream>,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::try_connect(port).unwrap()
    }

    pub fn try_connect(port: u16) -> io::Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { input: BufReader::new(socket) })
    }

    #[must_use]
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        assert_eq!(*self.call("HELLO 3").field("proto"), 3);
        self
    }

    pub fn socket(&self) -> &TcpStream {
        self.input.get_ref()
    }

    /// An error reply is a value like any other. A broken connection fails the test.
    #[track_caller]
    pub fn call(&mut self, command: impl Into<Command>) -> Value {
        self.try_call(command).unwrap()
    }

    /// Like [`Self::call`], but an error reply fails the test too.
    #[track_caller]
    pub fn ok(&mut self, command: impl Into<Command>) -> Value {
        let command = command.into();
        self.send_raw(command.encode());
        let reply = self.read();
        assert!(!reply.is_error(), "{command:?} gave {reply:?}");
        reply
    }

    pub fn try_call(&mut self, command: impl Into<Command>) -> io::Result<Value> {
        self.socket().write_all(&command.into().encode())?;
        self.try_read()
    }

    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item: Into<Command>>) -> Vec<Value> {
        self.try_pipeline(commands).unwrap()
    }

    /// Writes every command before it reads the first reply.
    pub fn try_pipeline(
        &mut self,
        commands: impl IntoIterator<Item: Into<Command>>,
    ) -> io::Result<Vec<Value>> {
        let encoded: Vec<_> = commands.into_iter().map(|command| command.into().encode()).collect();
        self.socket().write_all(&encoded.concat())?;
        encoded.iter().map(|_| self.try_read()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, command: impl Into<Command>) {
        self.send_raw(command.into().encode());
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().unwrap()
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.input)
    }

    /// Whether the connection stays open and nothing arrives for this long.
    pub fn is_silent_for(&mut self, time: Duration) -> bool {
        self.socket().set_read_timeout(Some(time)).unwrap();
        let silent = self.input.fill_buf().is_err_and(|error| is_timeout(&error));
        self.socket().set_read_timeout(Some(PATIENCE)).unwrap();
        silent
    }

    /// Waits for the other side to close, and is false if it sends something instead.
    pub fn is_closed(&mut self) -> bool {
        self.input.fill_buf().map_or_else(|error| !is_timeout(&error), <[u8]>::is_empty)
    }

    /// Every key of a whole `SCAN`, sorted and without repeats. `options` may be `MATCH a*`.
    #[track_caller]
    pub fn scan(&mut self, options: &str) -> Vec<String> {
        let (mut cursor, mut keys) = ("0".to_owned(), std::collections::BTreeSet::new());
        loop {
            let page = self.ok(format!("SCAN {cursor} {options}"));
            keys.extend(page[1].texts());
            cursor = page[0].text();
            if cursor == "0" {
                return keys.into_iter().collect();
            }
        }
    }

    /// One field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.ok("INFO everything").text();
        let found = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        found.unwrap_or_else(|| panic!("INFO has no {field}")).into()
    }

    /// Sets `key:0` to `value:0`, and so on.
    #[track_caller]
    pub fn fill(&mut self, count: usize) {
        let replies = self.pipeline((0..count).map(|n| format!("SET key:{n} value:{n}")));
        replies.iter().for_each(|reply| assert_eq!(*reply, "OK"));
    }

    /// Checks the keys of [`Self::fill`].
    #[track_caller]
    pub fn assert_filled(&mut self, count: usize) {
        let replies = self.pipeline((0..count).map(|n| format!("GET key:{n}")));
        for (n, reply) in replies.iter().enumerate() {
            assert_eq!(*reply, format!("value:{n}"));
        }
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}
