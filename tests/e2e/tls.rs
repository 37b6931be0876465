//! TLS on every kind of connection, with OpenSSL's clients and servers at the other end.

use crate::harness::*;

const KEYS: usize = 2000;

/// An authority, and a certificate from it for `localhost`, which serves both ends.
struct Pki {
    ca: String,
    cert: String,
    key: String,
}

impl Pki {
    fn new(stack: &Stack, name: &str) -> Self {
        let path = |file: &str| format!("{}/{name}-{file}.pem", stack.dir().display());
        let (ca, ca_key, cert, key) = (path("ca"), path("ca-key"), path("cert"), path("key"));
        let new = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        shell(format!(
            "{new} -subj /CN={name} -out {ca} -keyout {ca_key} && \
             {new} -subj /CN=localhost -out {cert} -keyout {key} -CA {ca} -CAkey {ca_key} \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost"
        ));
        Self { ca, cert, key }
    }

    /// `--PREFIX-cert` and `--PREFIX-key`.
    fn identity(&self, prefix: &str) -> String {
        format!("--{prefix}-cert={} --{prefix}-key={}", self.cert, self.key)
    }

    fn redis_cli(&self, port: u16) -> String {
        let Self { ca, cert, key } = self;
        format!("redis-cli --tls --cacert {ca} --cert {cert} --key {key} -h localhost -p {port}")
    }

    /// A server with no plain port, which also wants its clients' certificates.
    fn redis(&self, stack: &mut Stack) -> u16 {
        let (Self { ca, cert, key }, port) = (self, stack.port());
        let flags = format!(
            "--port 0 --tls-port {port} --tls-ca-cert-file {ca} --tls-cert-file {cert} \
             --tls-key-file {key}"
        );
        stack.redis_on(port, &words(&flags)).port
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn fails(command: String) -> String {
    let (code, output) = run(&["sh", "-c", &command]);
    assert_ne!(code, 0, "{command}: {output}");
    output
}

#[test]
fn clients_speak_tls_to_the_proxy_and_cluster_ports() {
    let mut stack = Stack::new();
    let pki = Pki::new(&stack, "own");
    let router = stack.serve(3, &words(&pki.identity("tls")));
    let (proxy, cluster) = (pki.redis_cli(router.port), pki.redis_cli(router.first_cluster_port));
    assert_eq!(shell(format!("{proxy} mset foo 1 bar 2")), "OK\n");
    assert_eq!(shell(format!("{cluster} -c get foo")), "1\n");

    // Many records, in both directions.
    let big = stack.write("big", (0..3_000_000).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    shell(format!("{proxy} -x set big < {big} && {proxy} get big | head -c -1 | cmp - {big}"));
    let piped: Vec<u8> = (0..20_000).flat_map(|n| cmd!["INCR", n].encode()).collect();
    let summary = shell(format!("{proxy} --pipe < {}", stack.write("piped", piped)));
    assert!(summary.contains("errors: 0, replies: 20000"), "{summary}");

    fails(format!("redis-cli -p {} get foo", router.port));
    assert_eq!(shell(format!("{proxy} get bar")), "2\n");
}

#[test]
fn only_clients_with_a_certificate_of_the_authority_get_in() {
    let mut stack = Stack::new();
    let (own, other) = (Pki::new(&stack, "own"), Pki::new(&stack, "other"));
    let flags = format!("{} --tls-client-ca={}", own.identity("tls"), own.ca);
    let port = stack.serve(1, &words(&flags)).port;
    let stranger = Pki { ca: own.ca.clone(), ..other };
    fails(format!("{} set stranger 1", stranger.redis_cli(port)));
    fails(format!("redis-cli --tls --cacert {} -p {port} set nobody 1", own.ca));
    assert_eq!(shell(format!("{} dbsize", own.redis_cli(port))), "0\n");
}

#[test]
fn keys_move_between_backends_that_speak_only_tls() {
    let mut stack = Stack::new();
    let (pki, other) = (Pki::new(&stack, "own"), Pki::new(&stack, "other"));
    let [first, second] = [(); 2].map(|()| pki.redis(&mut stack));
    let trust = format!("--backend-tls-ca={} {}", pki.ca, pki.identity("backend-tls"));
    let flags = format!("--backend=rediss://localhost:{first} {trust}");
    let (router, api) = (stack.serve(0, &words(&flags)), stack.api());
    let (mut client, mut waiter) = (router.client(), router.client());
    client.fill(KEYS);
    client.ok(cmd!["SET", "big", "x".repeat(5 << 20)]);
    waiter.send("BLPOP queue 0");

    let add = |url: String| api.request("POST", "/shards", json!({"primary": url}));
    for untrusted in
        [format!("localhost:{}", other.redis(&mut stack)), format!("127.0.0.1:{second}")]
    {
        let refusal = add(format!("rediss://{untrusted}"));
        assert!(refusal.status >= 400 && refusal.text.contains("certificate"), "{refusal:?}");
    }
    assert_eq!(add(format!("rediss://localhost:{second}")).status, 201);
    api.move_slots(0, 16_383, "s2");

    client.assert_filled(KEYS);
    assert!(client.ok("GET big") == "x".repeat(5 << 20));
    client.ok("RPUSH queue job");
    assert_eq!(waiter.read(), ["queue", "job"]);
    let sizes = [first, second].map(|port| shell(format!("{} dbsize", pki.redis_cli(port))));
    assert_eq!(sizes, ["0\n".into(), format!("{}\n", KEYS + 1)]);
}

#[test]
fn the_api_and_the_routers_link_speak_https() {
    let mut stack = Stack::new();
    let (pki, other) = (Pki::new(&stack, "own"), Pki::new(&stack, "other"));
    let [first, second] = [(); 2].map(|()| stack.redis(&[]));
    let (binary, port, router) = (slotwise(), stack.port(), stack.router_ports());
    let (url, token) = (format!("https://localhost:{port}"), "--admin-token=hunter2");
    let admin = format!(
        "{binary} admin --data-dir=admin --http={port} {token} {} --backend={},{}",
        pki.identity("http-tls"),
        first.address(),
        second.address()
    );
    stack.start(port, &words(&admin));
    let link = format!("--admin={url} {token} --admin-tls-ca={}", pki.ca);
    let follower = format!("{binary} router --data-dir=router {link} {}", router.flags().join(" "));
    stack.start(router.http_port, &words(&follower));
    wait_until("the router to get its map", || router.http().is_ready());

    router.client().fill(KEYS);
    shell(format!("{binary} move 0-16383 --to s2 --yes {link}"));
    router.client().assert_filled(KEYS);
    assert_eq!(second.client().call("DBSIZE"), KEYS as i64);

    let curl = "curl --silent --fail --noproxy localhost";
    assert_eq!(shell(format!("{curl} --cacert {} {url}/readyz", pki.ca)), "ready\n");
    fails(format!("{curl} http://localhost:{port}/readyz"));
    let refusal = fails(format!("{binary} status {link} --admin-tls-ca={}", other.ca));
    assert!(refusal.contains("certificate"), "{refusal}");
}

#[test]
fn a_wrong_certificate_file_is_named() {
    let stack = Stack::new();
    let (own, other) = (Pki::new(&stack, "own"), Pki::new(&stack, "other"));
    for (cert, key, part) in [
        (&own.cert, &other.key, format!("with the key {}", other.key)),
        (&own.key, &own.key, format!("{} holds no PEM certificate", own.key)),
        (&own.cert, &own.cert, format!("{} holds no unencrypted PEM key", own.cert)),
    ] {
        let refusal = fails(format!("{} serve --tls-cert={cert} --tls-key={key}", slotwise()));
        assert!(refusal.contains(&part), "{refusal}");
    }
}
