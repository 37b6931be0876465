//! `GET /locate`: where a key lives.

use axum::{
    Json,
    extract::{RawQuery, State},
    http::StatusCode,
};
use serde::{Deserialize, Serialize};
use slotwise_topology::{ShardId, Slot, hash_tag};

use super::{Shared, extract::Query, topology};
use crate::Problem;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Location {
    #[schema(example = 12182)]
    pub slot: Slot,
    #[schema(example = "s3")]
    pub shard: ShardId,
    #[schema(example = "127.0.0.1:7003")]
    pub primary: String,
    #[schema(example = 7102)]
    pub cluster_port: u16,
    /// The part of the key that was hashed, if not all of it.
    pub hash_tag: Option<String>,
    /// The database keeps all its keys in this slot.
    pub pinned: bool,
}

#[derive(Deserialize)]
pub struct InDatabase {
    #[serde(default)]
    db: u32,
}

/// Find a key's slot and shard
#[utoipa::path(get, path = "/locate", tag = "topology",
    params(
        ("key" = String, Query, description = "Any bytes, percent-encoded", example = "foo"),
        ("db" = Option<u32>, Query, description = "The database; 0 by default", example = 0),
    ),
    responses((status = 200, description = "Where the key is, or would be", body = Location)))]
pub async fn locate(
    State(plane): Shared,
    Query(InDatabase { db }): Query<InDatabase>,
    RawQuery(query): RawQuery,
) -> Result<Json<Location>, Problem> {
    let key = key_in(&query.unwrap_or_default())
        .ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "name the key, as in ?key=foo"))?;
    let map = plane.map();
    if db >= map.databases {
        let last = map.databases - 1;
        return Err(Problem::not_found(format!(
            "there is no database {db}; they run from 0 to {last}"
        )));
    }
    let (slot, pinned) = (map.slot_of(db, &key), map.pinned.contains_key(&db));
    let owner = map.owner(slot).ok_or_else(|| Problem::internal("the slot has no owner"))?;
    let shard = topology::view(&plane, owner);
    Ok(Json(Location {
        slot,
        shard: shard.id,
        primary: shard.primary,
        cluster_port: shard.cluster_port,
        hash_tag: hash_tag(&key).filter(|_| !pinned).map(|tag| String::from_utf8_lossy(tag).into()),
        pinned,
    }))
}

/// Decoded here, because a key need not be UTF-8.
fn key_in(query: &str) -> Option<Vec<u8>> {
    let encoded = query.split('&').find_map(|pair| pair.strip_prefix("key="))?;
    Some(percent_encoding::percent_decode_str(&encoded.replace('+', " ")).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_key_may_be_any_bytes() {
        assert_eq!(super::key_in("db=1&key=%FF%00a+b%2B").unwrap(), b"\xff\0a b+");
    }
}
