//! A child process that can be killed, frozen and started again, and that never outlives its test.

use std::{
    fs::{self, File},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{LazyLock, mpsc},
};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use super::{wait_for, wait_until};

pub struct Process {
    /// The program and its arguments. Change them to start again with others.
    pub words: Vec<String>,
    pub environment: Vec<(String, String)>,
    dir: PathBuf,
    log: PathBuf,
    child: Option<Child>,
}

impl Process {
    /// A process that is not yet started. It will run in `dir` and write to `dir/name.log`.
    pub fn new(dir: &Path, name: &str, words: &[impl AsRef<str>]) -> Self {
        Self {
            words: words.iter().map(|word| word.as_ref().into()).collect(),
            environment: Vec::new(),
            dir: dir.into(),
            log: dir.join(format!("{name}.log")),
            child: None,
        }
    }

    pub fn start(&mut self) -> &mut Self {
        assert!(!self.is_running(), "{} is already running", self.words[0]);
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let mut command = tethered(&self.words);
        command.current_dir(&self.dir).envs(self.environment.iter().cloned());
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        self.child = Some(spawn(command));
        self
    }

    #[track_caller]
    pub fn wait_for_port(&mut self, port: u16) {
        wait_until(&format!("{} to listen on {port}", self.words[0]), || {
            assert!(self.is_running(), "{:?} exited:\n{}", self.words, self.log());
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().expect("the process is not running").id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    /// All that it has printed, on both streams and in all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("the process is not running");
        let status = wait_for(&format!("{:?} to exit", self.words), || child.try_wait().unwrap());
        self.child = None;
        status
    }

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        waitpid(Some(self.pid()), WaitOptions::UNTRACED).unwrap();
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().expect("the process is not running"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Runs a program to its end. Returns its exit code and all that it printed.
#[track_caller]
pub fn run(words: &[impl AsRef<str>]) -> (i32, String) {
    let dir = tempfile::tempdir().unwrap();
    let mut process = Process::new(dir.path(), "run", words);
    let status = process.start().wait();
    (status.code().unwrap_or(-1), process.log())
}

/// Runs a shell command that must succeed, and returns its output.
#[track_caller]
pub fn shell(command: impl AsRef<str>) -> String {
    let command = command.as_ref();
    let (code, output) = run(&["sh", "-c", command]);
    assert_eq!(code, 0, "{command}: {output}");
    output
}

/// On Linux the kernel kills the child even when the test run itself is killed.
fn tethered(words: &[String]) -> Command {
    let mut command = Command::new(if cfg!(target_os = "linux") { "setpriv" } else { "env" });
    if cfg!(target_os = "linux") {
        command.args(["--pdeathsig", "KILL"]);
    }
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("SLOTWISE_")) {
        command.env_remove(name);
    }
    command.args(words);
    command
}

/// The tether is to the thread that spawns, so one thread that never ends spawns for all.
fn spawn(command: Command) -> Child {
    type Order = (Command, mpsc::Sender<std::io::Result<Child>>);
    static ORDERS: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (orders, inbox) = mpsc::channel::<Order>();
        std::thread::spawn(move || {
            for (mut command, answer) in inbox {
                let _ = answer.send(command.spawn());
            }
        });
        orders
    });
    let (answer, child) = mpsc::channel();
    ORDERS.send((command, answer)).unwrap();
    child.recv().unwrap().unwrap()
}
