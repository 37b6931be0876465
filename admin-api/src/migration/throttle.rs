//! A token bucket that a migration's lanes share, and whose rate may change while they wait.

use std::time::Duration;

use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};

/// How soon a new rate takes effect, and how much unused time is made up for.
const GRAIN: Duration = Duration::from_millis(100);

/// Lanes queue on the mutex, so each gets its turn.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub async fn admit(&self, keys: usize, keys_per_sec: impl Fn() -> Option<u64>) {
        let mut paid_until = self.0.lock().await;
        let earliest = Instant::now().checked_sub(GRAIN);
        let mut at = paid_until.max(paid_until.and(earliest)).unwrap_or_else(Instant::now);
        let mut owed = keys as f64;
        while let Some(rate) = keys_per_sec().map(|rate| rate as f64).filter(|_| owed > 0.0) {
            let step = owed.min(rate * GRAIN.as_secs_f64());
            (owed, at) = (owed - step, at + Duration::from_secs_f64(step / rate));
            sleep(at.saturating_duration_since(Instant::now())).await;
        }
        *paid_until = Some(at);
    }
}
