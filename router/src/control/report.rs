//! Tells the control plane what clients have done: the load they made, and the code they loaded.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use slotwise_topology::link::Message;
use tokio::time::{self, MissedTickBehavior};

use crate::hub::{Hub, lock};

const LOAD_INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(500);

pub async fn load(hub: Arc<Hub>) {
    let mut ticks = time::interval_at(time::Instant::now() + LOAD_INTERVAL, LOAD_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last = Instant::now();
    loop {
        ticks.tick().await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let mut load = lock(&hub.totals).take_load(elapsed);
        load.connections = hub.connections() as u64;
        // A report that cannot be delivered is dropped: the next one says more.
        let _ = time::timeout(LOAD_INTERVAL, hub.ask(Message::Load(load))).await;
    }
}

pub async fn libraries(hub: Arc<Hub>) {
    loop {
        let message = hub.scripts.next_report().await;
        while hub.ask(message.clone()).await.is_err() {
            time::sleep(RETRY).await;
        }
    }
}
