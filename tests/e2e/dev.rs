//! `slotwise dev`, as a newcomer meets it.

use std::net::TcpStream;

use rustix::process::Signal;

use crate::harness::*;

/// Three primaries, the spare, three Sentinels and three replicas.
const SERVERS: u16 = 10;

struct Dev {
    process: Process,
    router: Router,
    first_port: u16,
    runs: usize,
    stack: Stack,
}

impl Dev {
    fn start(flags: &[&str]) -> Self {
        let mut stack = Stack::new();
        let (first_port, router) = (stack.ports(SERVERS), stack.router_ports());
        let mut words =
            vec![slotwise(), "dev".into(), format!("--first-backend-port={first_port}")];
        words.extend(router.flags().into_iter().chain(flags.iter().map(|&flag| flag.into())));
        let process = Process::new(stack.dir(), "dev", &words);
        let mut dev = Self { process, router, first_port, runs: 0, stack };
        dev.run();
        dev
    }

    fn run(&mut self) {
        self.process.start();
        self.runs += 1;
        wait_until("the greeting", || {
            assert!(self.process.is_running(), "{}", self.process.log());
            self.process.log().matches("/api/v1/rebalance").count() == self.runs
        });
    }

    fn servers(&self) -> usize {
        let listens = |n: &u16| TcpStream::connect(("127.0.0.1", self.first_port + n)).is_ok();
        (0..SERVERS).filter(listens).count()
    }

    fn press_ctrl_c(&mut self) {
        self.process.signal(Signal::INT);
        assert!(self.process.wait().success(), "{}", self.process.log());
        assert_eq!(self.servers(), 0);
    }
}

impl Drop for Dev {
    /// The servers must be gone before their ports are handed to another test.
    fn drop(&mut self) {
        if self.process.is_running() {
            self.process.terminate();
        }
    }
}

#[test]
fn the_printed_commands_work_and_the_data_stays_between_runs() {
    let mut dev = Dev::start(&[]);
    let (api, log) = (dev.router.http(), dev.process.log());
    assert_eq!(dev.servers(), 4);
    dev.router.client().fill(1000);
    let hints: Vec<_> = log.lines().skip_while(|line| !line.starts_with("Try")).skip(2).collect();
    let answers = [0, 1, 2].map(|at| shell(format!("no_proxy=127.0.0.1 {}", hints[at])));
    assert_eq!(answers[0], "OK\n");
    api.finish(&json!({"id": 1}));
    assert_eq!(api.shards()[3]["slot_count"], 4096);

    let (code, refusal) = run(&dev.process.words);
    assert!(code == 1 && refusal.contains("already running"), "{refusal}");
    dev.press_ctrl_c();
    assert!(!dev.process.log().contains("WARN"), "{}", dev.process.log());

    dev.run();
    dev.router.client().assert_filled(1000);
    assert_eq!(dev.router.client().call("GET greeting"), "hello");
    assert!(dev.stack.dir().join("slotwise-data/slotwise.db").exists());
    dev.process.kill();
    wait_until("the servers to follow a kill -9", || dev.servers() == 0);
}

#[test]
fn the_demo_has_data_and_a_hot_key() {
    let mut dev = Dev::start(&["--demo"]);
    let api = dev.router.http();
    wait_until("a hot key", || api.get("/hot-keys")[0]["key"] == "demo:front-page");
    assert!(dev.router.client().call("DBSIZE").int() > 30_000);
    dev.press_ctrl_c();
}

#[test]
fn replicas_and_sentinels_start_and_remember_a_failover() {
    let mut dev = Dev::start(&["--replicas=1"]);
    let api = dev.router.http();
    let in_step = || api.shards().iter().all(|shard| shard["replicas"][0]["link"] == "up");
    assert_eq!(dev.servers(), 10);
    wait_until("the replicas to catch up", in_step);
    for port in dev.first_port + 4..dev.first_port + 7 {
        let mut sentinel = Client::connect(port);
        wait_until("a Sentinel to watch", || sentinel.ok("SENTINEL MASTERS").items().len() == 3);
    }
    api.post("/shards/s1/failover", json!({}));
    dev.router.client().fill(1000);
    dev.press_ctrl_c();

    dev.run();
    assert_eq!(api.shards()[0]["primary"], format!("127.0.0.1:{}", dev.first_port + 7));
    dev.router.client().assert_filled(1000);
    wait_until("the replicas to catch up again", in_step);
    dev.press_ctrl_c();
}
