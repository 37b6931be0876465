//! The Redis servers and Sentinels that `dev` starts, each in a folder named after its port.

use std::{
    ffi::{OsStr, OsString},
    fs,
    net::TcpListener,
    os::unix::{fs::DirBuilderExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, getpid, getppid, kill_process};
use slotwise_resp::{Connector, Protocol, command};
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

use super::local;

/// Long enough to load or save a few GB.
const WAIT: Duration = Duration::from_secs(120);

const BACKEND_CONF: &str = "\
bind 127.0.0.1
appendonly yes
save \"\"
repl-diskless-sync-delay 0
shutdown-timeout 1
";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Backend,
    Sentinel,
}

pub struct Servers {
    program: PathBuf,
    dir: PathBuf,
    running: Vec<Server>,
}

struct Server {
    role: Role,
    port: u16,
    child: Child,
}

impl Servers {
    pub fn new(program: Option<&Path>, dir: PathBuf) -> Result<Self> {
        let program = match program {
            Some(program) => find(program)
                .with_context(|| format!("--redis-server: {} is not there", program.display()))?,
            None => find("redis-server").or_else(|| find("valkey-server")).context(
                "neither redis-server nor valkey-server is on PATH; install one \
                 (apt install redis-server, brew install redis), or name it with --redis-server",
            )?,
        };
        Ok(Self { program, dir: std::path::absolute(dir)?, running: Vec::new() })
    }

    pub fn ran_before(&self, port: u16) -> bool {
        self.dir.join(port.to_string()).exists()
    }

    /// The control plane remembers its shards' ports, so they cannot change between runs.
    pub fn refuse_other_ports(&self, first_port: u16) -> Result<()> {
        let entries = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        match entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u16>().ok()).min() {
            Some(first) if first != first_port => bail!(
                "the servers in {} start at port {first}; pass --first-backend-port {first}, \
                 or use another --data-dir",
                self.dir.display()
            ),
            _ => Ok(()),
        }
    }

    pub async fn start(
        &mut self,
        role: Role,
        ports: impl Iterator<Item = u16> + Clone,
    ) -> Result<()> {
        for port in ports.clone() {
            TcpListener::bind(("127.0.0.1", port)).with_context(|| {
                format!(
                    "port {port} is needed for a local server; is `slotwise dev` already \
                     running? If not, choose other ports with --first-backend-port"
                )
            })?;
        }
        let first_new = self.running.len();
        for port in ports {
            let child = self.spawn(role, port).with_context(|| {
                format!("cannot start {} in {}", self.program.display(), self.dir.display())
            })?;
            self.running.push(Server { role, port, child });
        }
        for server in &mut self.running[first_new..] {
            if !timeout(WAIT, server.comes_up()).await.unwrap_or(false) {
                let log = fs::read_to_string(self.dir.join(format!("{}/log", server.port)));
                let log = log.unwrap_or_default();
                let end = &log[log.rmatch_indices('\n').nth(5).map_or(0, |(at, _)| at + 1)..];
                bail!(
                    "{} did not start on port {} (Redis 7.0 or Valkey 7.2 is the oldest that \
                     works). Its log ends:\n{end}",
                    self.program.display(),
                    server.port
                );
            }
        }
        Ok(())
    }

    fn spawn(&self, role: Role, port: u16) -> std::io::Result<Child> {
        let dir = self.dir.join(port.to_string());
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
        // Servers rewrite this file to remember whose replica they are.
        let conf = dir.join("redis.conf");
        if !conf.exists() {
            fs::write(
                &conf,
                if role == Role::Backend { BACKEND_CONF } else { "bind 127.0.0.1\n" },
            )?;
        }
        let log = fs::File::create(dir.join("log"))?;
        Command::new(std::env::current_exe()?)
            .args(["tether", &getpid().as_raw_nonzero().to_string(), "--"])
            .args([&self.program, &conf])
            .args((role == Role::Sentinel).then_some("--sentinel"))
            .args(["--port", &port.to_string(), "--dir"])
            .arg(&dir)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            // Ctrl-C must not reach a server before the router has finished with it.
            .process_group(0)
            .spawn()
    }

    /// Makes each backend remember whether it is a replica, for the next run.
    pub async fn save_roles(&self) {
        for server in self.running.iter().filter(|server| server.role == Role::Backend) {
            server.accepts(&command!["CONFIG", "REWRITE"]).await;
        }
    }

    /// The Sentinels go first, or they would fail the primaries over.
    pub async fn stop(mut self) {
        self.save_roles().await;
        for role in [Role::Sentinel, Role::Backend] {
            let mut chosen: Vec<_> = self.running.extract_if(.., |one| one.role == role).collect();
            for pid in chosen.iter().filter_map(|one| Pid::from_raw(one.child.id()? as i32)) {
                let _ = kill_process(pid, Signal::TERM);
                let _ = kill_process(pid, Signal::CONT);
            }
            for server in &mut chosen {
                if timeout(WAIT, server.child.wait()).await.is_err() {
                    let _ = server.child.kill().await;
                }
            }
        }
    }
}

impl Server {
    async fn comes_up(&mut self) -> bool {
        while let Ok(None) = self.child.try_wait() {
            if self.accepts(&command!["PING"]).await {
                return true;
            }
            sleep(Duration::from_millis(10)).await;
        }
        false
    }

    async fn accepts(&self, command: &[u8]) -> bool {
        let connector = Connector { tls: None, timeout: Duration::from_secs(2) };
        match connector.connect(&local(self.port), Protocol::Resp2, "slotwise-dev").await {
            Ok(mut connection) => connection.call(command).await.is_ok(),
            Err(_) => false,
        }
    }
}

fn find(program: impl AsRef<Path>) -> Option<PathBuf> {
    let program = program.as_ref();
    if program.components().count() > 1 {
        return program.is_file().then(|| program.into());
    }
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|dir| dir.join(program)).find(|file| file.is_file())
}

/// Asks the kernel for a SIGTERM when `parent` dies, even by `kill -9`, and becomes `program`.
pub fn tether(parent: i32, program: &OsStr, arguments: &[OsString]) -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?;
    if Pid::as_raw(getppid()) != parent {
        bail!("process {parent} has already ended");
    }
    let error = std::process::Command::new(program).args(arguments).exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}
