//! Real client libraries, job queues and tools, with their default settings, while every slot
//! moves. The programs are in `tests/clients`, and `make tools` installs what they need.

use std::{path::Path, thread};

use redis::{ConnectionLike, cluster::ClusterClient};

use crate::harness::*;

const KEYS: usize = 4000;

struct Scene {
    stack: Stack,
    router: Router,
    db: u32,
    python_path: String,
}

impl Scene {
    fn new() -> Self {
        let mut stack = Stack::new();
        let router = stack.serve(3, &[]);
        router.client().fill(KEYS);
        Self { stack, router, db: 0, python_path: installed("tests/clients") }
    }

    fn pinned() -> Self {
        let scene = Self::new();
        assert!(scene.stack.api().request("PUT", "/databases/1/pin", Json::Null).status < 300);
        Self { db: 1, ..scene }
    }

    fn port(&self, mode: &str) -> u16 {
        if mode == "cluster" { self.router.first_cluster_port } else { self.router.port }
    }

    /// Adds a shard and rebalances. Then all else goes there too, so no key has stayed in place.
    fn move_everything(&mut self) {
        let api = self.stack.api();
        self.stack.add_shard();
        for drain in [&[][..], &["s1", "s2", "s3"]] {
            api.finish(
                &api.post("/rebalance", json!({"drain": drain, "max_keys_per_sec": KEYS / 2})),
            );
        }
    }

    fn start(&self, name: &str, port: u16, words: &[&str]) -> Process {
        let mut process = Process::new(self.stack.dir(), name, words);
        process.environment.push(("PORT".into(), port.to_string()));
        process.environment.push(("DB".into(), self.db.to_string()));
        process.environment.push(("PYTHONPATH".into(), self.python_path.clone()));
        process.start();
        process
    }

    /// Runs a program of `tests/clients` from before the slots move until after.
    fn play(&mut self, file: &str, mode: &str) {
        let interpreter = if file.ends_with(".py") { python() } else { "node".into() };
        installed("tests/clients/node_modules");
        let file = installed(&format!("tests/clients/{file}"));
        let mut program = self.start("program", self.port(mode), &[&interpreter, &file, mode]);
        wait_for_rounds(&mut program);
        self.move_everything();
        wait_for_rounds(&mut program);
        self.stack.write("stop", "");
        assert!(program.wait().success(), "{}", complaints(&program));
    }

    /// The worker is a Python module and its arguments.
    fn play_with_worker(&mut self, file: &str, worker: &[&str]) {
        let mut worker =
            self.start("worker", self.router.port, &[&[&python(), "-m"], worker].concat());
        self.play(file, "plain");
        assert!(worker.is_running(), "{}", worker.log());
        assert!(!worker.log().contains("Traceback"), "{}", worker.log());
    }
}

fn installed(path: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    assert!(path.exists(), "{} is missing; run `make tools`", path.display());
    path.display().to_string()
}

fn python() -> String {
    installed("target/tools/python/bin/python")
}

fn complaints(program: &Process) -> String {
    let log = program.log();
    log.lines().filter(|line| !line.starts_with("finished round")).collect::<Vec<_>>().join("\n")
}

fn wait_for_rounds(program: &mut Process) {
    let rounds = |program: &Process| program.log().matches("finished round").count();
    let goal = rounds(program) + 2;
    wait_until("the program to finish two rounds", || {
        assert!(program.is_running(), "{}", complaints(program));
        rounds(program) >= goal
    });
}

macro_rules! programs {
    ($($name:ident: $file:literal $mode:literal,)*) => {$(
        #[test]
        fn $name() {
            Scene::new().play($file, $mode);
        }
    )*};
}

programs! {
    redis_py_works_as_a_plain_client: "redis_py.py" "plain",
    redis_py_works_as_a_cluster_client: "redis_py.py" "cluster",
    ioredis_works_as_a_plain_client: "ioredis.js" "plain",
    ioredis_works_as_a_cluster_client: "ioredis.js" "cluster",
    node_redis_works_as_a_plain_client: "node-redis.js" "plain",
    node_redis_works_as_a_cluster_client: "node-redis.js" "cluster",
    bullmq_works_under_a_tagged_prefix: "bullmq.js" "plain",
}

const CELERY: &[&str] = &["celery", "--app=celery_app", "worker", "--concurrency=2"];

#[test]
fn celery_5_6_runs_its_tasks_across_slots() {
    let mut scene = Scene::new();
    scene.python_path += &format!(":{}", installed("target/tools/celery-5.6"));
    scene.play_with_worker("celery_app.py", CELERY);
}

/// From 5.7 on, a worker starts with a script on keys of two slots.
#[test]
fn celery_runs_its_tasks_and_chords_on_a_pinned_database() {
    Scene::pinned().play_with_worker("celery_app.py", CELERY);
}

#[test]
fn rq_runs_its_jobs_on_a_pinned_database() {
    let mut scene = Scene::pinned();
    let url = format!("--url=redis://127.0.0.1:{}/{}", scene.router.port, scene.db);
    scene.play_with_worker("rq_jobs.py", &["rq.cli", "worker", &url]);
}

/// Repeats `round` from before the slots move until after.
fn repeat_through_a_move(scene: &mut Scene, mut round: impl FnMut(i64)) {
    let mut numbers = 1..;
    let mut next = || round(numbers.next().unwrap());
    next();
    thread::scope(|scope| {
        let mover = scope.spawn(|| scene.move_everything());
        while !mover.is_finished() {
            next();
        }
    });
    next();
}

fn redis_rs_round(connection: &mut dyn ConnectionLike, number: i64) {
    for key in (0..40).map(|n| format!("rs:{n}")) {
        assert_eq!(redis::cmd("INCR").arg(&key).query::<i64>(connection).unwrap(), number);
        // Its cluster client follows no redirect for a command that it has split between slots.
        let values =
            redis::cmd("MGET").arg(&key).arg(format!("{{{key}}}:absent")).query(connection);
        assert_eq!(values, Ok((number, None::<i64>)));
    }
    let script = redis::Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(script.key("rs:script").arg(2).invoke::<i64>(connection).unwrap(), 2 * number);
    redis::cmd("RPUSH").arg("rs:queue").arg(number).exec(connection).unwrap();
    let popped: (String, i64) =
        redis::cmd("BLPOP").arg("rs:queue").arg(60).query(connection).unwrap();
    assert_eq!(popped, ("rs:queue".into(), number));
}

#[test]
fn redis_rs_works_as_a_plain_client() {
    let mut scene = Scene::new();
    let client = redis::Client::open(("127.0.0.1", scene.port("plain"))).unwrap();
    let mut connection = client.get_connection().unwrap();
    repeat_through_a_move(&mut scene, |number| {
        redis_rs_round(&mut connection, number);
        let both = redis::pipe().atomic().incr("a", 1).incr("b", 1).query(&mut connection);
        assert_eq!(both, Ok((number, number)));
    });
}

#[test]
fn redis_rs_works_as_a_cluster_client() {
    let mut scene = Scene::new();
    let client = ClusterClient::new([("127.0.0.1", scene.port("cluster"))]).unwrap();
    let mut connection = client.get_connection().unwrap();
    repeat_through_a_move(&mut scene, |number| redis_rs_round(&mut connection, number));
}

#[test]
fn redis_cli_scans_pipes_and_follows_redirects() {
    let mut scene = Scene::new();
    let (port, cluster_port) = (scene.port("plain"), scene.port("cluster"));
    scene.router.client().ok(cmd!["RPUSH", "longest", 1, 2, 3]);
    let piped: Vec<u8> =
        (0..500).flat_map(|n| cmd!["INCR", format!("piped:{n}")].encode()).collect();
    let piped = scene.stack.write("piped", piped);
    repeat_through_a_move(&mut scene, |number| {
        let keys = shell(format!("redis-cli -p {port} --scan --pattern 'key:*' | sort -u"));
        assert_eq!(keys.lines().count(), KEYS);
        let summary = shell(format!("redis-cli -p {port} --bigkeys"));
        assert!(summary.contains("longest\"' has 3 items"), "{summary}");
        let summary = shell(format!("redis-cli -p {port} --pipe < {piped}"));
        assert!(summary.contains("errors: 0, replies: 500"), "{summary}");
        for n in 0..10 {
            let value = shell(format!("redis-cli -c -p {cluster_port} get piped:{n}"));
            assert_eq!(value.trim(), number.to_string());
        }
    });
}

#[test]
fn redis_cli_finds_the_cluster_sound() {
    let mut scene = Scene::new();
    let check = format!("redis-cli --cluster check 127.0.0.1:{}", scene.port("cluster"));
    let report = shell(&check);
    assert!(report.contains(&format!("{KEYS} keys in 3 masters")), "{report}");
    scene.stack.add_shard();
    scene.stack.api().rebalance();
    let report = shell(check);
    assert!(report.contains(&format!("{KEYS} keys in 4 masters")), "{report}");
    assert!(report.contains("All nodes agree") && report.contains("All 16384 slots"), "{report}");
}

#[test]
fn redis_benchmark_runs_its_whole_suite() {
    let mut scene = Scene::new();
    let (port, cluster_port) = (scene.port("plain"), scene.port("cluster"));
    let flags = "-q -n 200 -c 4 -r 1000";
    let report = shell(format!("redis-benchmark -p {cluster_port} --cluster {flags}"));
    assert!(report.contains("MSET (10 keys)") && !report.contains("rror"), "{report}");
    repeat_through_a_move(&mut scene, |_| {
        let report = shell(format!("redis-benchmark -p {port} {flags}"));
        assert!(report.contains("MSET (10 keys)") && !report.contains("rror"), "{report}");
    });
}
