//! Keeps the last map on disk, so that a router can start while the control plane is down.

use std::{io, path::Path, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use slotwise_topology::Map;
use tokio::{fs, io::AsyncWriteExt, time};

use crate::hub::Hub;

const FILE: &str = "map.json";
const FORMAT: u32 = 1;
/// How long a starting router hopes for a fresh map before it uses the saved one.
const FRESH_MAP_WAIT: Duration = Duration::from_millis(300);
/// An old saved map is safe, since the backends' records overrule it; so writes can be spaced out.
const BETWEEN_WRITES: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Saved<M> {
    format: u32,
    map: M,
}

pub async fn load(directory: &Path) -> Result<Option<Map>, String> {
    let path = directory.join(FILE);
    let shown = path.display();
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .await
        .map_err(|error| format!("cannot create {}: {error}", directory.display()))?;
    let bytes = match fs::read(&path).await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| format!("cannot read {shown}: {error}"))?,
    };
    if let Ok(Saved::<serde::de::IgnoredAny> { format, .. }) = serde_json::from_slice(&bytes)
        && format > FORMAT
    {
        return Err(format!(
            "{shown} has format {format}, from a newer release; upgrade this router, or remove the file"
        ));
    }
    match serde_json::from_slice::<Saved<Map>>(&bytes) {
        Ok(saved) => Ok(Some(saved.map)),
        Err(error) => {
            // serde's own text can quote a value, and the file holds passwords.
            tracing::warn!(path = %shown, line = error.line(), column = error.column(), "the saved map is damaged; waiting for the control plane's");
            Ok(None)
        }
    }
}

pub async fn keep(hub: Arc<Hub>, saved: Option<Map>) {
    let mut views = hub.view.subscribe();
    let mut written = None;
    if let Some(saved) = saved
        && time::timeout(FRESH_MAP_WAIT, views.wait_for(|view| !view.map.shards.is_empty()))
            .await
            .is_err()
    {
        written = Some(saved.epoch);
        tracing::warn!(epoch = %saved.epoch, "starting from the saved map");
        hub.learn(|knowledge| knowledge.map.is_none() && knowledge.learn_map(Arc::new(saved)));
    }
    loop {
        match hub.map().filter(|map| Some(map.epoch) != written) {
            Some(map) => match write(&hub.config.data_dir, &map).await {
                Ok(()) => {
                    written = Some(map.epoch);
                    time::sleep(BETWEEN_WRITES).await;
                }
                Err(error) => {
                    tracing::error!(%error, directory = %hub.config.data_dir.display(), "cannot save the map; serving on");
                    time::sleep(AFTER_FAILURE).await;
                }
            },
            None if views.changed().await.is_err() => return,
            None => {}
        }
    }
}

async fn write(directory: &Path, map: &Map) -> io::Result<()> {
    let draft = directory.join("map.json.new");
    let mut file = fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft)
        .await?;
    file.write_all(&serde_json::to_vec(&Saved { format: FORMAT, map })?).await?;
    file.flush().await?;
    file.sync_all().await?;
    fs::rename(draft, directory.join(FILE)).await
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn load_text(text: &str) -> Result<Option<Map>, String> {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join(FILE), text).unwrap();
        load(directory.path()).await
    }

    #[tokio::test]
    async fn format_1_opens() {
        let text = r#"{"format":1,"map":{"cluster":"c","epoch":9,"databases":16,"shards":[
            {"id":"s1","primary":{"address":"cache:1"},"weight":1,"port_offset":0,"slots":[[0,16383]],"scan_rank":1}]}}"#;
        let map = load_text(text).await.unwrap().unwrap();
        assert_eq!((map.epoch.0, map.shards[0].slots.len()), (9, 16384));
    }

    #[tokio::test]
    async fn a_newer_format_is_refused_and_a_damaged_file_is_passed_over() {
        assert!(load_text(r#"{"format":2,"map":7}"#).await.unwrap_err().contains("newer release"));
        assert_eq!(load_text(r#"{"format":1,"ma"#).await, Ok(None));
    }
}
