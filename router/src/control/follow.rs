//! Follows the control plane's map, and tells it what the workers have acknowledged.

use std::{sync::Arc, time::Duration};

use slotwise_topology::link::{self, Message, RouterInfo};

use crate::hub::Hub;

/// Short, so that a restarted control plane hears from its routers before it fences them.
const RETRY: Duration = Duration::from_millis(100);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

impl Hub {
    /// Sends one message, and takes over the map that the answer brings, if any.
    pub async fn ask(&self, message: Message) -> Result<link::Answer, String> {
        let known = self.map();
        let cluster = known.as_ref().map(|map| map.cluster.clone());
        let request =
            link::Request { protocol: link::PROTOCOL, router: self.id.clone(), cluster, message };
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, self.link.send(request)).await;
        let answer = answer.map_err(|_| format!("no answer within {ANSWER_TIMEOUT:?}"))??;
        if let Some(map) = &answer.map {
            if let Some(known) =
                known.filter(|known| known.cluster != map.cluster || known.epoch > map.epoch)
            {
                return Err(format!(
                    "its map (cluster {}, epoch {}) does not follow this router's \
                     (cluster {}, epoch {})",
                    map.cluster, map.epoch, known.cluster, known.epoch
                ));
            }
            self.learn(|knowledge| knowledge.learn_map(map.clone()));
        }
        Ok(answer)
    }

    fn info(&self) -> RouterInfo {
        let host =
            std::fs::read_to_string("/proc/sys/kernel/hostname").map(|name| name.trim().to_owned());
        RouterInfo {
            host: self.config.announce.clone().or(host.ok()).unwrap_or_default(),
            listen: self.config.listen.to_string(),
            first_cluster_port: self.config.cluster_listen.port(),
            zone: self.config.zone.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            workers: self.workers.len(),
        }
    }
}

pub async fn watch(hub: Arc<Hub>) {
    let info = hub.info();
    let mut failure = None;
    loop {
        let (have, ack) = (hub.map().map(|map| map.epoch), *hub.ack.borrow());
        match hub.ask(Message::Watch { info: info.clone(), have, ack }).await {
            Ok(answer) => {
                hub.scripts.note_flushes(answer.script_flushes);
                if failure.take().is_some() {
                    tracing::info!("reached the control plane");
                }
            }
            Err(error) => {
                if failure.as_ref() != Some(&error) {
                    tracing::warn!(%error, "cannot follow the control plane; trying again");
                }
                failure = Some(error);
                tokio::time::sleep(RETRY).await;
            }
        }
    }
}

pub async fn acknowledge(hub: Arc<Hub>) {
    let mut acks = hub.ack.subscribe();
    while acks.changed().await.is_ok() {
        let ack = *acks.borrow_and_update();
        // A lost one needs no retry: the next watch repeats it.
        let _ = hub.ask(Message::Ack(ack)).await;
    }
}
