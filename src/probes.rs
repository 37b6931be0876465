//! `/healthz`, `/readyz` and `/metrics`. They need no token, and tell no key or secret.

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};

use crate::planes::Planes;

const END: &str = "# EOF\n";

pub fn routes(planes: Planes) -> axum::Router {
    axum::Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(planes)
}

async fn ready(State(planes): State<Planes>) -> impl IntoResponse {
    if planes.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}

async fn metrics(State(planes): State<Planes>, headers: HeaderMap) -> impl IntoResponse {
    let families: String = planes.metrics().iter().map(|text| text.trim_end_matches(END)).collect();
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    let (kind, text) = if accepted.is_some_and(|kinds| kinds.contains("openmetrics-text")) {
        ("application/openmetrics-text; version=1.0.0; charset=utf-8", families + END)
    } else {
        ("text/plain; version=0.0.4; charset=utf-8", classic(&families))
    };
    ([(header::CONTENT_TYPE, kind)], text)
}

/// Prometheus's older text format, in which a family is named as its samples are.
fn classic(open_metrics: &str) -> String {
    let (mut out, mut help) = (String::with_capacity(open_metrics.len()), "");
    for line in open_metrics.lines() {
        match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            ["#", "HELP", _, text] => help = text,
            ["#", "TYPE", name, kind] => {
                let (suffix, kind) = match kind {
                    "counter" => ("_total", kind),
                    "info" => ("_info", "gauge"),
                    "unknown" => ("", "untyped"),
                    _ => ("", kind),
                };
                out += &format!("# HELP {name}{suffix} {help}\n# TYPE {name}{suffix} {kind}\n");
                help = "";
            }
            ["#", ..] => {}
            _ => out.extend([line, "\n"]),
        }
    }
    out
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_classic_format_names_a_counter_as_its_samples() {
        let open = "# HELP sent_bytes Bytes sent.\n# TYPE sent_bytes counter\n\
                    # UNIT sent_bytes bytes\nsent_bytes_total{to=\"a b\"} 3\n";
        let classic = "# HELP sent_bytes_total Bytes sent.\n# TYPE sent_bytes_total counter\n\
                       sent_bytes_total{to=\"a b\"} 3\n";
        assert_eq!(super::classic(open), classic);
    }
}
