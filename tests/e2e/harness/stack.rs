//! One test's folder, ports and processes. A process is known by the port that it listens on.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use super::{Api, Client, Process, Relay, Value, ports::Ports, wait_until};

/// The path of the binary under test.
pub fn slotwise() -> String {
    std::env::var("TEST_SLOTWISE").unwrap_or_else(|_| env!("CARGO_BIN_EXE_slotwise").into())
}

fn redis_server() -> String {
    std::env::var("TEST_REDIS_SERVER").unwrap_or_else(|_| "redis-server".into())
}

/// A Redis server or a Sentinel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backend {
    pub port: u16,
}

impl Backend {
    pub fn address(self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    #[track_caller]
    pub fn client(self) -> Client {
        Client::connect(self.port)
    }
}

/// The ports of `slotwise serve` or `slotwise router`.
#[derive(Clone, Copy, Debug)]
pub struct Router {
    /// The proxy port.
    pub port: u16,
    pub first_cluster_port: u16,
    pub http_port: u16,
}

impl Router {
    #[track_caller]
    pub fn client(self) -> Client {
        Client::connect(self.port)
    }

    /// A client of the cluster port of the shard with this offset.
    #[track_caller]
    pub fn cluster_client(self, offset: u16) -> Client {
        Client::connect(self.first_cluster_port + offset)
    }

    /// For `/metrics` and `/readyz`.
    pub fn http(self) -> Api {
        Api { port: self.http_port, token: None }
    }

    /// `--listen`, `--cluster-listen` and `--http`.
    pub fn flags(self) -> Vec<String> {
        vec![
            format!("--listen=127.0.0.1:{}", self.port),
            format!("--cluster-listen=127.0.0.1:{}", self.first_cluster_port),
            format!("--http=127.0.0.1:{}", self.http_port),
        ]
    }
}

pub struct Stack {
    /// The shards' primaries, in the order added.
    pub backends: Vec<Backend>,
    /// If set before the start, it is the control plane's token and everybody sends it.
    pub token: Option<String>,
    /// How many consecutive ports a router gets for its shards.
    pub cluster_ports: u16,
    api_port: Option<u16>,
    processes: BTreeMap<u16, Process>,
    /// The HTTP port of each `slotwise`.
    http_ports: BTreeMap<u16, u16>,
    ports: Ports,
    dir: tempfile::TempDir,
}

impl Default for Stack {
    fn default() -> Self {
        Self::new()
    }
}

impl Stack {
    pub fn new() -> Self {
        Self {
            backends: Vec::new(),
            token: None,
            cluster_ports: 8,
            api_port: None,
            processes: BTreeMap::new(),
            http_ports: BTreeMap::new(),
            ports: Ports::default(),
            dir: tempfile::Builder::new().prefix("slotwise-test-").tempdir().unwrap(),
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Where the process on this port keeps its files.
    pub fn data_dir(&self, port: u16) -> PathBuf {
        self.dir().join(port.to_string())
    }

    /// Writes a file in the test's folder, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.dir().join(name), content).unwrap();
        self.dir().join(name).display().to_string()
    }

    pub fn port(&mut self) -> u16 {
        self.ports.take(1)
    }

    /// The first of `count` consecutive ports.
    pub fn ports(&mut self, count: u16) -> u16 {
        self.ports.take(count)
    }

    pub fn router_ports(&mut self) -> Router {
        let first_cluster_port = self.ports.take(self.cluster_ports);
        Router { port: self.port(), first_cluster_port, http_port: self.port() }
    }

    /// Starts any program, and waits until it listens on `port`.
    #[track_caller]
    pub fn start(&mut self, port: u16, words: &[impl AsRef<str>]) {
        self.processes.insert(port, Process::new(self.dir.path(), &port.to_string(), words));
        self.restart(port);
    }

    /// An empty server that is in no shard. It saves nothing unless `flags` say so.
    #[track_caller]
    pub fn redis(&mut self, flags: &[&str]) -> Backend {
        let port = self.port();
        self.redis_on(port, flags)
    }

    #[track_caller]
    pub fn redis_on(&mut self, port: u16, flags: &[&str]) -> Backend {
        fs::create_dir_all(self.data_dir(port)).unwrap();
        let (server, dir) = (redis_server(), self.data_dir(port).display().to_string());
        let place = [&server, "--port", &port.to_string(), "--bind", "127.0.0.1", "--dir", &dir];
        let manner =
            ["--save", "", "--enable-debug-command", "yes", "--repl-diskless-sync-delay", "0"];
        self.start(port, &[&place[..], &manner, flags].concat());
        Backend { port }
    }

    /// A Sentinel that watches nothing yet.
    #[track_caller]
    pub fn sentinel(&mut self) -> Backend {
        let port = self.port();
        let file = self.write(&format!("{port}.conf"), format!("port {port}\nbind 127.0.0.1\n"));
        self.start(port, &[&redis_server(), &file, "--sentinel"]);
        Backend { port }
    }

    pub fn relay(&mut self, target_port: u16) -> Relay {
        Relay::start(self.port(), target_port)
    }

    /// `slotwise serve` over the present [`Self::backends`] and `shards` new ones, which become
    /// `s1`, `s2` and so on. With none at all, give `--backend` in `flags`.
    #[track_caller]
    pub fn serve(&mut self, shards: usize, flags: &[&str]) -> Router {
        let (backends, router) = (self.backend_flags(shards), self.router_ports());
        self.api_port = Some(router.http_port);
        let own = [backends, router.flags()].concat();
        self.start_slotwise("serve", router.port, router.http_port, own, flags);
        router
    }

    /// `slotwise admin`, over backends as for [`Self::serve`]. Its process is known by `Api::port`.
    #[track_caller]
    pub fn admin(&mut self, shards: usize, flags: &[&str]) -> Api {
        let (mut own, port) = (self.backend_flags(shards), self.port());
        self.api_port = Some(port);
        own.push(format!("--http=127.0.0.1:{port}"));
        self.start_slotwise("admin", port, port, own, flags);
        self.api()
    }

    /// `slotwise router`, which follows this stack's control plane unless `flags` have `--admin`.
    #[track_caller]
    pub fn router(&mut self, flags: &[&str]) -> Router {
        let router = self.router_ports();
        let mut own = router.flags();
        own.push(format!("--admin={}", self.api().url()));
        self.start_slotwise("router", router.port, router.http_port, own, flags);
        router
    }

    #[track_caller]
    pub fn api(&self) -> Api {
        Api { port: self.api_port.expect("no control plane yet"), token: self.token.clone() }
    }

    /// Starts a server and adds it as a shard with no slots. Returns the shard's id.
    #[track_caller]
    pub fn add_shard(&mut self) -> String {
        let backend = self.redis(&[]);
        self.backends.push(backend);
        self.api().add_shard(backend)
    }

    /// To freeze, thaw or terminate a process, or to read its log.
    #[track_caller]
    pub fn process(&mut self, port: u16) -> &mut Process {
        self.processes.get_mut(&port).expect("no process has this port")
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self, port: u16) {
        self.process(port).kill();
    }

    /// Kills a process if it runs, starts it again, and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self, port: u16) {
        let http = self.http_ports.get(&port).map(|&port| Api { port, token: None });
        let process = self.process(port);
        process.kill();
        process.start().wait_for_port(port);
        let is_redis = process.words[0] == redis_server();
        wait_until(&format!("the process on {port} to be ready"), || {
            assert!(process.is_running(), "{:?} exited:\n{}", process.words, process.log());
            http.as_ref().map_or_else(|| !(is_redis && is_loading(port)), Api::is_ready)
        });
    }

    #[track_caller]
    fn backend_flags(&mut self, more: usize) -> Vec<String> {
        for _ in 0..more {
            let backend = self.redis(&[]);
            self.backends.push(backend);
        }
        self.backends.iter().map(|backend| format!("--backend={}", backend.address())).collect()
    }

    #[track_caller]
    fn start_slotwise(
        &mut self,
        role: &str,
        port: u16,
        http: u16,
        own: Vec<String>,
        more: &[&str],
    ) {
        let mut words = vec![slotwise(), role.into()];
        words.push(format!("--data-dir={}", self.data_dir(port).display()));
        words.extend(self.token.iter().map(|token| format!("--admin-token={token}")));
        words.extend(own);
        // Of a flag that takes one value, the last one counts.
        words.extend(more.iter().map(|&flag| flag.into()));
        self.http_ports.insert(port, http);
        self.start(port, &words);
    }
}

fn is_loading(port: u16) -> bool {
    let reply = Client::try_connect(port).and_then(|mut client| client.try_call("PING"));
    matches!(reply, Ok(Value::Error(text)) if text.starts_with("LOADING"))
}

impl Drop for Stack {
    /// A failed test shows the end of what each `slotwise` logged.
    fn drop(&mut self) {
        for (port, process) in &self.processes {
            if std::thread::panicking() && process.words[0] == slotwise() {
                let log = process.log();
                let lines: Vec<_> = log.lines().collect();
                let end = lines[lines.len().saturating_sub(40)..].join("\n");
                eprintln!("--- slotwise {} on {port} ---\n{end}", process.words[1]);
            }
        }
    }
}
