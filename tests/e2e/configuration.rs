//! Flags, variables and the config file, and the refusal to listen unguarded.

use crate::harness::*;

/// Runs `slotwise` with a config file, and expects it to stop with a complaint.
fn complaint(file: impl AsRef<[u8]>, arguments: &[&str]) -> String {
    let stack = Stack::new();
    let (file, data) = (stack.write("slotwise.toml", file), stack.dir().display().to_string());
    let (code, output) =
        run(&[&[&*slotwise()], arguments, &["--config", &file, "--data-dir", &data]].concat());
    assert!(code == 1 || code == 2, "exit code {code}: {output}");
    output
}

#[track_caller]
fn assert_says(output: &str, parts: &[&str]) {
    for part in parts {
        assert!(output.contains(part), "expected {part:?} in: {output}");
    }
    assert!(!output.contains("hunter2"), "a secret is in: {output}");
}

#[test]
fn flags_overrule_variables_and_variables_the_file() {
    let mut stack = Stack::new();
    let backend = stack.redis(&[]).address();
    let [in_file, in_variable, in_flag] = [(); 3].map(|()| stack.port());
    let file = stack.write("a.toml", format!("backend = [\"{backend}\"]\nhttp = {in_file}\n"));
    let mut admin = Process::new(stack.dir(), "admin", &[&slotwise(), "admin", "--config", &file]);
    admin.start().wait_for_port(in_file);
    assert!(admin.terminate().success());

    admin.environment.push(("SLOTWISE_HTTP".into(), format!("localhost:{in_variable}")));
    admin.start().wait_for_port(in_variable);
    assert!(admin.terminate().success());

    admin.words.push(format!("--http=127.0.0.1:{in_flag}"));
    admin.start().wait_for_port(in_flag);
    assert_eq!(Api { port: in_flag, token: None }.shards()[0]["primary"], backend);
}

#[test]
fn a_file_saved_on_windows_is_read() {
    let mut stack = Stack::new();
    let (first, second) = (stack.redis(&[]).address(), stack.redis(&[]).address());
    let text =
        format!("\u{feff}# Größe\r\nbackend = [\r\n  \"{first}\",\r\n  \"{second}\",\r\n]\r\n");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let file = stack.write("windows.toml", utf16);
    let shards = stack.admin(0, &["--config", &file]).shards();
    assert_eq!([&shards[0]["primary"], &shards[1]["primary"]], [&first, &second]);
}

#[test]
fn a_mistake_in_the_file_names_its_line_and_the_way_out() {
    for (text, parts) in [
        ("# one\n\nlisen = 1\n", &["line 3", "\"lisen\"", "did you mean \"listen\""][..]),
        ("pasword = \"hunter2\"", &["line 1", "did you mean \"password\""]),
        ("workers = 2\r\nbackend-timeout = 10\r\n", &["line 2", "backend-timeout", "10s"]),
        ("log-format = \"jsno\"", &["line 1", "log-format", "'json'"]),
        ("max_value_size = \"12 XB\"", &["line 1", "max-value-size", "512MB"]),
        ("workers = 0", &["line 1", "workers", "1..=1024"]),
        ("strict-slots = \"maybe\"", &["line 1", "strict-slots", "boolean"]),
        ("listen = [1, 2]", &["line 1", "not a list"]),
        ("backend = [\n\"a:1\",\n\"redis://:hunter2@b:x\"]", &["line 3", "bad server address"]),
        ("\npassword = hunter2", &["line 2", "quotes"]),
        ("password = “hunter2”", &["line 1", "straight quotes"]),
        ("\nworkers\u{a0}= 1", &["line 2", "no-break space"]),
        ("user = \"app:hunter2\"", &["line 1", "NAME:read-only:PASSWORD"]),
        ("[router]\nworkers = 1", &["line 1", "no sections"]),
        ("data-dir = \"a\"\ndata_dir = \"b\"", &["line 2", "twice"]),
        ("password = \"hunter2\"\npassword-file = \"x\"", &["not both"]),
    ] {
        assert_says(&complaint(text, &["serve"]), parts);
    }
    assert_says(&complaint(b"# one\n# caf\xe9\n", &["serve"]), &["line 2", "save it as UTF-8"]);
}

#[test]
fn a_bad_flag_does_not_quote_its_password() {
    assert_says(&complaint("", &["serve", "--backend=redis://:hunter2@a:x"]), &["--backend"]);
    assert_says(&complaint("", &["router", "--admin=http://a:hunter2@b"]), &["--admin-token"]);
    assert_says(&complaint("", &["serve", "--admin-token=hunter2 x"]), &["no spaces"]);
    assert_says(&complaint("", &["serve", "--pasword=hunter2"]), &["--password"]);
}

#[test]
fn help_shows_no_secret_and_a_misspelt_variable_is_reported() {
    let variables = ["env", "SLOTWISE_PASSWORD=hunter2", "SLOTWISE_ADMIN_TOKN=hunter2"];
    let (code, output) = run(&[&variables[..], &[&slotwise(), "serve", "--help"]].concat());
    assert_eq!(code, 0);
    assert_says(&output, &["--max-value-size", "did you mean SLOTWISE_ADMIN_TOKEN?"]);
}

#[test]
fn listening_beyond_loopback_needs_a_guard() {
    for (arguments, guard) in [
        (&["serve", "--listen=0.0.0.0:6380"][..], "--password"),
        (&["router", "--cluster-listen=[::]:7100"], "--password"),
        (&["serve", "--password=hunter2", "--http=0.0.0.0:8380"], "--admin-token"),
        (&["admin", "--http=0.0.0.0:8380"], "--admin-token"),
    ] {
        assert_says(&complaint("", arguments), &[guard, "--allow-unprotected"]);
    }
    // Past the guard, the missing certificate is the next complaint, before any port is bound.
    let open = ["admin", "--http=0.0.0.0:8380", "--http-tls-key=key.pem"];
    for guard in ["allow-unprotected = true", "admin-token = \"hunter2\""] {
        assert_says(&complaint(guard, &open), &["--http-tls-cert"]);
    }
    let overruled = [&open[..], &["--allow-unprotected=false"]].concat();
    assert_says(&complaint("allow-unprotected = true", &overruled), &["nothing guards it"]);
}

#[test]
fn an_empty_secret_is_refused_rather_than_left_open() {
    let stack = Stack::new();
    let (empty, comments) = (stack.write("empty", "\n"), stack.write("users", "# nobody yet\n"));
    assert_says(&complaint("", &["serve", "--password="]), &["empty"]);
    assert_says(&complaint("", &["serve", "--password-file", &empty]), &["empty"]);
    assert_says(&complaint("", &["admin", "--admin-token-file", &empty]), &["empty"]);
    assert_says(&complaint("", &["serve", "--user-file", &comments]), &["names no user"]);
}

#[test]
fn the_docs_name_every_setting_and_the_example_file_only_real_ones() {
    let read =
        |path: &str| std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR")));
    let pages = ["configuration", "security"].map(|page| read(&format!("docs/{page}.md")).unwrap());
    for role in ["dev", "serve", "admin", "router"] {
        let (_, help) = run(&[&slotwise(), role, "--help"]);
        let flags =
            help.lines().filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next());
        let flags: Vec<_> = flags.filter(|flag| !flag.starts_with("max-")).collect();
        assert!(flags.len() > 10, "{help}");
        for flag in flags {
            assert!(pages.concat().contains(&format!("`--{flag}`")), "the docs lack --{flag}");
        }
    }
    let example = read("packaging/slotwise.toml").unwrap();
    let settings = example.lines().filter(|line| line.contains(" = ")).map(|line| &line[1..]);
    // Every line is checked before the first file that one names is missed.
    let output =
        complaint(settings.collect::<Vec<_>>().join("\n"), &["admin", "--admin-token-file=absent"]);
    assert_says(&output, &["cannot read absent"]);
}
