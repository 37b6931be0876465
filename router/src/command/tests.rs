//! Holds the command table to a real server's, and the manual to the command table.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{Read, Write},
    os::unix::net::UnixStream,
    process::{self, Stdio},
    sync::LazyLock,
    time::Duration,
};

use slotwise_resp::{Frame, Hello, ReplyScanner, RequestLimits, RequestScanner, encode};

use super::{learned::KeySpec, table::COMMANDS, *};

/// A real server's reply to `COMMAND`.
static REAL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    let mut server = process::Command::new("redis-server")
        .args(["--port", "0", "--unixsocket", "socket", "--save", ""])
        .current_dir(&directory)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let connect = |_| {
        std::thread::sleep(Duration::from_millis(10));
        UnixStream::connect(directory.path().join("socket")).ok()
    };
    let reply = (0..6000).find_map(connect).map(|mut socket| {
        socket.write_all(b"COMMAND\r\nQUIT\r\n").unwrap();
        let mut replies = Vec::new();
        socket.read_to_end(&mut replies).unwrap();
        replies.truncate(ReplyScanner::default().scan(&replies).unwrap().unwrap());
        replies
    });
    server.kill().unwrap();
    server.wait().unwrap();
    reply.expect("redis-server did not start")
});

/// Our entry for each of the server's commands and subcommands that we have, beside the server's.
fn both() -> Vec<(&'static Command, Frame<'static>)> {
    let commands = Commands::default();
    let ours = |entry: Frame<'static>| Some((commands.named(entry.element(0)?.bytes()?)?, entry));
    let family = |entry: Frame<'static>| [entry].into_iter().chain(list(entry, 9));
    let both: Vec<_> = Frame(&REAL).elements().flat_map(family).filter_map(ours).collect();
    assert!(both.len() >= 366, "Redis 7.0 has 366 commands, and only {} are known", both.len());
    both
}

fn list(entry: Frame<'_>, at: usize) -> impl Iterator<Item = Frame<'_>> {
    entry.element(at).unwrap().elements()
}

fn with_args<T>(words: &[&str], work: impl FnOnce(Args<'_>) -> T) -> T {
    let (mut frame, mut spans) = (Vec::new(), Vec::new());
    encode::command(&mut frame, words);
    RequestScanner::default().scan(&frame, &RequestLimits::NONE, &mut spans).unwrap();
    work(Args::new(&frame, &spans))
}

fn positions(keys: Keys, words: &[&str]) -> BTreeSet<usize> {
    let mut positions = Vec::new();
    with_args(words, |args| keys.find(args, &mut positions));
    positions.into_iter().collect()
}

fn goes_by_keys(command: &Command) -> bool {
    matches!(command.route, Route::Keyed(_) | Route::Blocking(..) | Route::Script(_))
}

#[test]
fn arities_and_write_flags_are_the_servers() {
    for (ours, real) in both() {
        let arity = real.element(1).unwrap().integer().unwrap() as i32;
        // These differ between releases, so the backend is left to judge them.
        let relaxed = ["zrank", "zrevrank", "command|getkeys", "command|getkeysandflags"];
        assert!(ours.arity == arity || relaxed.contains(&ours.name), "{}: {arity}", ours.name);
        if goes_by_keys(ours) && !matches!(ours.route, Route::Script(_)) {
            let writes = list(real, 2).any(|flag| flag.text() == Some("write"));
            assert_eq!(ours.effect == Effect::Write, writes, "{}", ours.name);
        }
    }
}

#[test]
fn keys_are_found_where_the_servers_specs_say() {
    for (ours, real) in both().into_iter().filter(|(ours, _)| goes_by_keys(ours)) {
        // The server has no complete spec for `SORT`.
        let Some(specs) = list(real, 8).map(KeySpec::parse).collect::<Option<Vec<_>>>() else {
            assert!(ours.keys == Keys::Sort, "{}", ours.name);
            continue;
        };
        let words = match (ours.keys, ours.name) {
            (_, "xread") => "_ COUNT 2 STREAMS a b 0 0",
            (_, "xreadgroup") => "_ GROUP g c NOACK STREAMS a b > >",
            (Keys::Radius(_), _) => "_ a 1 2 3 km ASC STORE b",
            _ => "2 2 2 2 2 2 2 2 2",
        };
        let mut words: Vec<&str> = words.split(' ').collect();
        words.truncate(usize::try_from(ours.arity).unwrap_or(usize::MAX));
        let wanted = positions(Keys::Learned(specs.leak()), &words);
        assert!(!wanted.is_empty(), "{}", ours.name);
        assert_eq!(positions(ours.keys, &words), wanted, "{}", ours.name);
    }
}

#[test]
fn no_arguments_put_a_key_beyond_the_command() {
    const WORDS: [&str; 12] =
        ["0", "1", "2", "-1", "99", "", "STORE", "STREAMS", "BLOCK", "GROUP", "DB", "BY"];
    let mut dice = fastrand::Rng::with_seed(1);
    for command in COMMANDS.iter().filter(|command| goes_by_keys(command)) {
        for length in (0..200).map(|round| 1 + round % 10).filter(|length| command.takes(*length)) {
            let words: Vec<&str> = (0..length).map(|_| WORDS[dice.usize(..WORDS.len())]).collect();
            let found = positions(command.keys, &words);
            assert!(found.iter().all(|at| (1..length).contains(at)), "{} {words:?}", command.name);
        }
    }
}

#[test]
fn a_command_that_only_the_server_knows_is_routed_by_its_specs_or_refused() {
    let mut table = REAL.clone();
    for (old, new) in [("smove", "smovx"), ("blpop", "blpox"), ("dbsize", "dbsizx")] {
        let name = format!("\r\n{old}\r\n");
        let at = memchr::memmem::find(&table, name.as_bytes()).unwrap() + 2;
        table[at..at + new.len()].copy_from_slice(new.as_bytes());
    }
    let commands = Commands::default().extended(&Hello::default(), Frame(&table)).unwrap();
    let learned = commands.named(b"SMOVX").unwrap();
    assert!(matches!(learned.route, Route::Keyed(Across::Refused)));
    assert_eq!(positions(learned.keys, &["smovx", "a", "b", "c"]), [1, 2].into());
    assert_eq!((learned.arity, learned.effect), (4, Effect::Write));
    for name in ["blpox", "dbsizx"] {
        assert!(matches!(commands.named(name.as_bytes()).unwrap().route, Route::Refused(_)));
    }
}

/// The row of the manual's table in which the command belongs.
fn kind(command: &Command) -> &'static str {
    let name = command.name;
    match command.route {
        Route::Keyed(Across::Split(_)) => "Split",
        Route::Keyed(Across::Gather) => "Gather",
        Route::Keyed(Across::FirstReady) | Route::Blocking(Across::FirstReady, _) => "First ready",
        Route::Script(_) => "Script",
        _ if matches!(command.keys, Keys::First | Keys::At(&[_])) => "One key",
        _ if command.keys != Keys::None => "One slot",
        Route::Publish | Route::Planned(Reach::Home, _) => "Pub/sub",
        Route::Alone(_) if name.ends_with("subscribe") => "Pub/sub",
        Route::Planned(Reach::Admin, _) => "Admin",
        Route::Planned(Reach::One, _) | Route::Family => "Any shard",
        Route::Planned(..) | Route::Stepwise(..) => "Every shard",
        Route::Alone(_) if name.starts_with("script") || name.starts_with("function") => {
            "Every shard"
        }
        Route::Refused(_) => "Refused",
        _ => "Router",
    }
}

#[test]
fn the_manual_lists_every_command_under_its_kind() {
    let mut wanted: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    let listed = |command: &&Command| {
        let is_help = command.name.ends_with("|help") || matches!(command.name, "post" | "host:");
        !is_help && (command.name == "command" || !matches!(command.route, Route::Family))
    };
    for command in COMMANDS[1..].iter().filter(listed) {
        wanted.entry(kind(command)).or_default().insert(command.title());
        if matches!(command.route, Route::Alone(_)) {
            wanted.entry("Not in `MULTI`").or_default().insert(command.title());
        }
    }
    let manual = std::fs::read_to_string("../docs/commands.md").unwrap();
    let row = |(kind, names): (&str, BTreeSet<String>)| {
        format!("| {kind} | {} |", Vec::from_iter(names).join(", "))
    };
    let rows: Vec<String> = wanted.into_iter().map(row).collect();
    let table = manual.rsplit_once("| Kind | Commands |\n|---|---|\n").map_or("", |(_, rows)| rows);
    let documented: BTreeSet<&str> = table.lines().collect();
    assert!(documented.iter().eq(rows.iter().collect::<BTreeSet<_>>()), "\n{}", rows.join("\n"));
}
