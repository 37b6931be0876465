//! `slotwise status`: one line on health, then the details.

use anyhow::Result;
use serde_json::json;
use slotwise_admin_api::model::{Alert, Migration, RouterView, Severity, Topology};

use super::{
    migrations,
    print::{self, Table, counted, plain},
    session::{Answer, Session},
    shards,
};
use crate::exit::Exit;

pub async fn show(session: &Session) -> Result<Exit> {
    let topology = session.get::<Topology>("/topology").await?;
    let alerts = session.get::<Vec<Alert>>("/alerts").await?;
    let mut active = session.get::<Vec<Migration>>("/migrations").await?.value;
    active.retain(|migration| !migration.state.is_finished());

    let outage = outage(&topology.value);
    let mut json = topology.json;
    if let Some(fields) = json.as_object_mut() {
        fields.insert("healthy".into(), outage.is_none().into());
        fields.insert("alerts".into(), alerts.json);
        fields.insert("migrations".into(), json!(active));
    }
    session.show(&Answer { json, value: topology.value }, |topology| {
        let mut text = headline(topology, outage.as_deref(), alerts.value.len());
        for alert in &alerts.value {
            let severity =
                if alert.severity == Severity::Critical { "critical" } else { "warning" };
            text += &format!("  {severity}: {}\n", plain(&alert.message));
        }
        text += &format!("\n{}", shards::table(&topology.shards));
        if !topology.routers.is_empty() {
            text += &format!("\n{}", routers(&topology.routers));
        }
        if !active.is_empty() {
            text += &format!("\n{}", migrations::table(&active));
        }
        text
    });
    Ok(if outage.is_some() { Exit::Unhealthy } else { Exit::Success })
}

/// Why some requests fail, if they do.
fn outage(topology: &Topology) -> Option<String> {
    let down: Vec<_> = topology.shards.iter().filter(|s| !s.up).map(|s| s.id.as_str()).collect();
    match down[..] {
        [] if topology.routers.iter().any(|router| router.up) => None,
        [] => Some("no router is up".into()),
        [one] => Some(format!("shard {one} is down")),
        _ => Some(format!("shards {} are down", down.join(", "))),
    }
}

fn headline(topology: &Topology, outage: Option<&str>, alerts: usize) -> String {
    let health = match (outage, alerts) {
        (Some(why), _) => format!("Unhealthy: {why}"),
        (None, 0) => "Healthy".into(),
        (None, _) => format!("Serving, with {}", counted(alerts as u64, "alert")),
    };
    let routers = topology.routers.iter().filter(|router| router.up).count();
    format!(
        "{health}. {}, {}, {}; epoch {}.\n",
        counted(topology.shards.len() as u64, "shard"),
        counted(routers as u64, "router"),
        counted(topology.shards.iter().map(|shard| shard.keys).sum(), "key"),
        topology.epoch
    )
}

fn routers(routers: &[RouterView]) -> Table {
    let mut table = Table::new(&["ROUTER", "HOST", "LISTENS ON", "STATE", ">EPOCH", "VERSION"]);
    for router in routers {
        let silence = print::time(router.last_contact_ms);
        let state = if router.up { "up".into() } else { format!("silent for {silence}") };
        table.row(&[
            &router.id,
            &router.host,
            &router.listen,
            &state,
            &router.epoch,
            &router.version,
        ]);
    }
    table
}
